"""The sections of the HTML report, which report.html lists in order."""

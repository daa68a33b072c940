import io

import openpyxl


def workbook(edit=lambda book: None, **sheets):
    """The bytes of an xlsx file with these sheets, after an empty first one."""
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    edit(book)
    book.save(content)
    return content.getvalue()

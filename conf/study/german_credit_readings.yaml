# @package _global_
# Other codings and settings, on the same draws.
replications: 20
study:
  designs: [german_credit]
  methods: [risa_wide]
  vary:
    reading:
      ours: {}
      warm starts: {start: warm}
      intercept: {fit_intercept: true}
      standardised log time: {standardise_time: true}
      z is an overdrawn account: {ones: {checking_account: [A11]}}
      z is no account: {ones: {checking_account: [A14]}}
      x indicators reversed:
        ones:
          purpose: [A42, A43, A44, A45, A46, A48, A49, A410]
          savings: [A61, A65]
          other_debtors: [A101]
          other_plans: [A143]
          housing: [A151, A153]
          telephone: [A191]

# The paper names these columns and prints one coefficient for each, but gives no coding.
defaults: [base_german_credit, _self_]
z: [checking_account]
x: [amount, residence, installment_rate, purpose, savings, other_debtors, other_plans, housing, telephone]
ones:
  checking_account: [A11, A12, A13] # has one
  purpose: [A40, A41] # a car
  savings: [A62, A63, A64] # 100 DM or more
  other_debtors: [A102, A103] # a co-applicant or a guarantor
  other_plans: [A141, A142] # at a bank or a store
  housing: [A152] # owns it
  telephone: [A192] # has one

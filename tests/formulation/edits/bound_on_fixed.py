def amend_upper(m, case):
    m.price[3].setlb(6)
    m.price[3].setub(10)

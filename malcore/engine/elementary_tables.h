/* Written by scripts/elementary_tables.py. Series begin with their constant term. */
#ifndef MALCORE_ELEMENTARY_TABLES_H
#define MALCORE_ELEMENTARY_TABLES_H
static const double LN2_PARTS[] = {
    0x1.62e42fefa0000p-1, 0x1.cf79abc9e3b3ap-40
};
static const double LOG2_E_PARTS[] = {
    0x1.71547652b82fep+0, 0x1.777d0ffda0d24p-56
};
static const double LOG10_E_PARTS[] = {
    0x1.bcb7b1526e50ep-2, 0x1.95355baaafad3p-57
};
static const double THIRD_PARTS[] = {
    0x1.5555555555555p-2, 0x1.5555555555555p-56
};
static const double HALF_PI_PARTS[] = {
    0x1.921fb54400000p+0, 0x1.0b4611a600000p-34, 0x1.3198a2e000000p-69, 0x1.b839a252049c1p-104
};
static const double EXP_POWERS[] = {
    0x1.0000000000000p+0, 0x1.0b5586cf9890fp+0, 0x1.172b83c7d517bp+0, 0x1.2387a6e756238p+0,
    0x1.306fe0a31b715p+0, 0x1.3dea64c123422p+0, 0x1.4bfdad5362a27p+0, 0x1.5ab07dd485429p+0,
    0x1.6a09e667f3bcdp+0, 0x1.7a11473eb0187p+0, 0x1.8ace5422aa0dbp+0, 0x1.9c49182a3f090p+0,
    0x1.ae89f995ad3adp+0, 0x1.c199bdd85529cp+0, 0x1.d5818dcfba487p+0, 0x1.ea4afa2a490dap+0
};
static const double EXP_POWER_ERRORS[] = {
    0x0.0p+0, 0x1.79aa65d837b6dp-54, -0x1.01b15eaa59348p-55, 0x1.68efde3a8a894p-54,
    0x1.34d754db0abb6p-55, 0x1.59f48a72a4c6dp-55, 0x1.690cebb7aafb0p-56, 0x1.063e1e21c5409p-54,
    -0x1.3b3efbf5e2228p-54, -0x1.b32dcb94da51dp-56, 0x1.db72fc1f0eab4p-55, 0x1.1affc2b91ce27p-56,
    0x1.c1a7792cb3387p-55, 0x1.36eae30af0cb3p-56, 0x1.4a385a63d07a7p-56, -0x1.ff7128fd391f0p-55
};
static const double EXP_SERIES[] = {
    0x1.0000000000001p-1, 0x1.5555555555556p-3, 0x1.55555554e87dfp-5, 0x1.11111110e0b16p-7,
    0x1.6c17ee6287708p-10, 0x1.a01b0d25c0bd7p-13
};
static const double LOG_INVERSES[] = {
    0x1.6000000000000p+0, 0x1.5800000000000p+0, 0x1.4800000000000p+0, 0x1.3800000000000p+0,
    0x1.3000000000000p+0, 0x1.2800000000000p+0, 0x1.1800000000000p+0, 0x1.1000000000000p+0,
    0x1.0800000000000p+0, 0x1.0000000000000p+0, 0x1.e000000000000p-1, 0x1.c800000000000p-1,
    0x1.b000000000000p-1, 0x1.9800000000000p-1, 0x1.8800000000000p-1, 0x1.7000000000000p-1
};
static const double LOG_HEADS[] = {
    -0x1.4618bc21c0000p-2, -0x1.2e8e2bae20000p-2, -0x1.fb9186d600000p-3, -0x1.9525a9cf40000p-3,
    -0x1.5ff3070a80000p-3, -0x1.29552f8200000p-3, -0x1.6f0d28ae80000p-4, -0x1.f0a30c0100000p-5,
    -0x1.f829b0e800000p-6, 0x0.0p+0, 0x1.08598b5a00000p-4, 0x1.da72763880000p-4,
    0x1.5bf406b540000p-3, 0x1.d1037f2640000p-3, 0x1.1178e82280000p-2, 0x1.522ae07380000p-2
};
static const double LOG_TAILS[] = {
    -0x1.7b09f42decdedp-40, 0x1.c59ec7a66dcafp-39, 0x1.c1d572aab993dp-39, -0x1.5ad1d904c1d4ep-41,
    0x1.b0b0de3077d7ep-41, 0x1.5b967f4471dfcp-44, 0x1.4a5a320db3231p-39, -0x1.62a6617cc9717p-41,
    0x1.f33fecc1c0fb1p-40, 0x0.0p+0, -0x1.c5f9775c02641p-40, -0x1.dcaed7fc0b1d2p-39,
    0x1.ed8fdc149767ep-42, 0x1.5e7b5818a4909p-39, -0x1.b8421cc74be04p-42, 0x1.47af9c205931dp-39
};
static const double LOG_SERIES[] = {
    0x1.5555555555555p-2, -0x1.0000000000000p-2, 0x1.99999999997a0p-3, -0x1.5555555555380p-3,
    0x1.24924927df27dp-3, -0x1.00000003108a4p-3, 0x1.c71c33ff011bcp-4, -0x1.9999603ae8983p-4,
    0x1.75490e538bacdp-4, -0x1.5630727c4b560p-4
};
static const double SIN_SERIES[] = {
    -0x1.5555555555555p-3, 0x1.1111111110bb1p-7, -0x1.a01a019e83460p-13, 0x1.71de379607474p-19,
    -0x1.ae600a7a70c62p-26, 0x1.5e0ae8e372075p-33
};
static const double COS_SERIES[] = {
    0x1.5555555555555p-5, -0x1.6c16c16c16966p-10, 0x1.a01a019f4e7d9p-16, -0x1.27e4fa179895fp-22,
    0x1.1eeb68a508535p-29, -0x1.907d724680d4ep-37
};
static const double ARCTAN_SERIES[] = {
    -0x1.5555555555554p-2, 0x1.9999999998dc7p-3, -0x1.2492492404d83p-3, 0x1.c71c7173fae64p-4,
    -0x1.745d0a99d91e0p-4, 0x1.3b128bfd32fbbp-4, -0x1.110025075dddcp-4, 0x1.e0955a999ace7p-5,
    -0x1.a680f4658c711p-5, 0x1.5ee9281016ed2p-5, -0x1.da5fdeb30e33ep-6, 0x1.6d755fc1636f4p-7
};
#endif

"""Sparse grids, in the notation of Bayer, Ben Hammouda and Tempone (2022), section C.4.1.

An *index* beta gives a level to each coordinate, counted here from 0. Its *difference* Delta Q^beta
is the product, over the coordinates, of the rule at that level less the rule below it. A sparse
grid's value is the sum of the differences over a downward closed set of indices.

To *refine* an index is to add each of its forward neighbours whose backward neighbours have all
been refined. The *margin*, Gerstner and Griebel's active set, holds the indices not yet refined.

The same differences, taken of polynomial approximations in place of integrals, give each index a
*surplus*: a polynomial whose mean is the index's difference. The surpluses add up to a *surrogate*
of the integrand, which is compared with it at fixed *check points* that lie off the grid.
"""

"""Tallies, Markov chains, the search for design points and their probabilities.

A "lane" is one of many searches or samples that advance together, as one row of the arrays. A
"condition" is a smooth margin, and it "holds" where that margin is 0 or less.
"""

"""The link and the noise, as solvers see them. Nothing else knows either.

`Likelihood` says what they are. The `losses` give gradients, the `channels` posterior moments, and
`scoring` turns any noise, and a link of limited domain, into weighted least squares.
"""

"""This folder holds the Markov chain moves on a path of z beside a linear SDE: `uniformization`,
and Metropolis-Hastings steps in `windows` and `blocks`. `spacing` says how wide those should be,
and the two modules of proposals what they try.
"""

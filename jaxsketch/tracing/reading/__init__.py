"""One pass that turns a bare loss into the terms that a user could have written.

1. `flattening` opens the calls, branches and loops in which a sum may hide, and `graph` says what depends on what.
2. `sums` walks back from the result through linear operations, to the squares and whatever else is added up.
3. `shortening` follows an axis of examples back to the data by the rules of `axes`, to run one example alone.
4. `loss` groups what is added up into sums over examples, a penalty and a remainder.
"""

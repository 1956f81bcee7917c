"""Channel ends inside messages and results.

An end stays where it is. Its sender *lends* it: the receiver gets a copy of the channel with that
one end on it, which is a guest of the sender's by the usual link protocol. So an end that is sent
on is relayed back along the way that it came, and no channel ever changes its home while in use.

| Module      | Job                                                                       |
|-------------|---------------------------------------------------------------------------|
| `passports` | what is pickled for an end, and how it stays one object on each processor |
| `loans`     | the rules of a loan. `lending` and `borrowing` are its two halves         |
| `estate`    | giving the caller ordinary ends when the placement is over, or a `loopback` |
"""

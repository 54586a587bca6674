// Package linearizability checks that the operations on each key of a cache
// appear to happen one at a time, in an order that agrees with real time.
//
// Its tests record what concurrent clients did and saw through the public API,
// and porcupine searches for an order that a sequential model accepts. Every
// value is written once, and the removal callback says why it left, so the model
// need not allow for a value vanishing: a miss has to be explained by a write, a
// deadline or a reported eviction. Histories run in a synctest bubble, where the
// clock stands still during an operation and deadlines are exact.
//
// For a longer search, raise the number of histories for each configuration:
//
//	go test -race -histories 100
package linearizability

package middleware

import (
	"bufio"
	"iter"
	"net"
	"net/http"
)

// wrapper is the part of a wrapping http.ResponseWriter that only passes calls on.
type wrapper struct{ inner http.ResponseWriter }

func (w wrapper) Header() http.Header { return w.inner.Header() }

// Unwrap lets http.ResponseController reach the connection.
func (w wrapper) Unwrap() http.ResponseWriter { return w.inner }

func (w wrapper) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(w.inner).Hijack()
}

// CloseNotify is here for gin, whose Context.Stream panics without it.
func (w wrapper) CloseNotify() <-chan bool {
	for inner := range writerChain(w.inner) {
		if notifier, ok := inner.(interface{ CloseNotify() <-chan bool }); ok {
			return notifier.CloseNotify()
		}
	}
	return nil
}

// writerChain yields w and each writer that it wraps.
func writerChain(w http.ResponseWriter) iter.Seq[http.ResponseWriter] {
	return func(yield func(http.ResponseWriter) bool) {
		for yield(w) {
			outer, ok := w.(interface{ Unwrap() http.ResponseWriter })
			if !ok {
				return
			}
			w = outer.Unwrap()
		}
	}
}

// isInterim reports whether another status follows this one (RFC 9110 §15.2).
func isInterim(status int) bool {
	return status < http.StatusOK && status != http.StatusSwitchingProtocols
}

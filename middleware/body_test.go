package middleware_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
)

// unknownLength returns a GET as a server presents one with no Content-Length.
func unknownLength(protoMajor int, body io.Reader) *http.Request {
	r := request(http.MethodGet, "/")
	r.ProtoMajor, r.ContentLength = protoMajor, -1
	if body != nil {
		r.Body = io.NopCloser(body)
	}
	return r
}

func echoBody(w http.ResponseWriter, r *http.Request, call int) {
	body, err := io.ReadAll(r.Body)
	fmt.Fprintf(w, "%d %q %v", call, body, err)
}

func TestRequestOfUnknownLength(t *testing.T) {
	bubble(t, "is cached over HTTP/3 if it is empty", func(t *testing.T) {
		s := newSite(t, echoBody)
		assert.Equal(t, `200 MISS 1 "" <nil>`, s.send(unknownLength(3, strings.NewReader(""))).String())
		assert.Equal(t, `200 HIT 1 "" <nil>`, s.send(unknownLength(3, strings.NewReader(""))).String())
		assert.Equal(t, `200 HIT 1 "" <nil>`, s.send(unknownLength(1, nil)).String())
	})

	bubble(t, "reaches the handler whole, and is neither stored nor answered from the store", func(t *testing.T) {
		s := newSite(t, echoBody)
		assert.Equal(t, `200 BYPASS 1 "query" <nil>`, s.send(unknownLength(3, strings.NewReader("query"))).String())
		s.expect(`200 MISS 2 "" <nil>`, "/")
		assert.Equal(t, `200 BYPASS 3 "q" <nil>`, s.send(unknownLength(3, iotest.DataErrReader(strings.NewReader("q")))).String())
		assert.Equal(t, `200 BYPASS 4 "" reset`, s.send(unknownLength(3, iotest.ErrReader(errors.New("reset")))).String())
	})

	bubble(t, "keeps the contract of a reader", func(t *testing.T) {
		s := newSite(t, func(_ http.ResponseWriter, r *http.Request, _ int) {
			assert.NoError(t, iotest.TestReader(r.Body, []byte("query")))
		})
		assert.Contains(t, s.send(unknownLength(3, strings.NewReader("query"))).cacheStatus(), "request-body")
	})

	for protoMajor, wait := range map[int]time.Duration{1: 0, 2: 0, 3: 100 * time.Millisecond} {
		bubble(t, fmt.Sprint("may wait for the handler over HTTP", protoMajor), func(t *testing.T) {
			body, client := io.Pipe()
			began := time.Now()
			s := newSite(t, func(w http.ResponseWriter, r *http.Request, call int) {
				assert.Equal(t, wait, time.Since(began))
				go func() {
					_, err := io.WriteString(client, "late")
					client.CloseWithError(err)
				}()
				echoBody(w, r, call)
			})
			assert.Equal(t, `200 BYPASS 1 "late" <nil>`, s.send(unknownLength(protoMajor, body)).String())
		})
	}
}

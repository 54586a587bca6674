package middleware_test

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kura-cache/kura/middleware"
)

type gzipWriter struct {
	http.ResponseWriter
	zip *gzip.Writer
}

func (w gzipWriter) Write(p []byte) (int, error) { return w.zip.Write(p) }

// compress is the simplest of compressors: it knows nothing of Content-Length or Vary.
func compress(w http.ResponseWriter, r *http.Request, next http.Handler) {
	if r.Header.Get("Accept-Encoding") == "gzip" {
		w.Header().Set("Content-Encoding", "gzip")
		zip := gzip.NewWriter(w)
		defer zip.Close()
		w = gzipWriter{w, zip}
	}
	next.ServeHTTP(w, r)
}

// fetch makes a GET over the network, decoding nothing.
func fetch(t *testing.T, url string, fields ...string) *http.Response {
	t.Helper()
	r, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	require.NoError(t, err)
	addFields(r.Header, fields...)
	response, err := (&http.Transport{DisableCompression: true, DisableKeepAlives: true}).RoundTrip(r)
	require.NoError(t, err)
	return response
}

func readAll(t *testing.T, r io.Reader) string {
	t.Helper()
	body, err := io.ReadAll(r)
	require.NoError(t, err)
	return string(body)
}

func TestEveryClientDecodesTheOriginalWhereverTheCompressorIs(t *testing.T) {
	original := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, digits) })
	outside := newSite(t, func(w http.ResponseWriter, r *http.Request, _ int) { original(w, r) })
	outside.wrap(compress)
	inside := newSite(t, func(w http.ResponseWriter, r *http.Request, _ int) { compress(w, r, original) })

	for s, calls := range map[*site]int32{outside: 1, inside: 2} {
		server := s.listen()
		for _, coding := range []string{"gzip", "identity", "gzip", "identity"} {
			response := fetch(t, server.URL, "Accept-Encoding: "+coding)
			var body io.Reader = strings.NewReader(readAll(t, response.Body))
			response.Body.Close()
			if response.Header.Get("Content-Encoding") != "" {
				require.Equal(t, []string{coding}, response.Header["Content-Encoding"])
				var err error
				body, err = gzip.NewReader(body)
				require.NoError(t, err)
			}
			assert.Equal(t, digits, readAll(t, body))
		}
		assert.Equal(t, calls, s.calls.Load())
	}
}

func TestAHitHasOneOfEachOuterFieldAndItsOwn(t *testing.T) {
	s := newSite(t, func(w http.ResponseWriter, r *http.Request, call int) {
		assert.NotEmpty(t, w.Header().Get("X-Request-Id"))
		w.Header().Set("X-Default", "inner")
		w.Header().Del("X-Frame-Options")
		numbered("Vary: Accept\nX-List: inner\nCache-Control: max-age=60")(w, r, call)
	})
	s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		origin := r.Header.Get("Origin")
		addFields(w.Header(), "Access-Control-Allow-Origin: "+origin, "X-Request-Id: "+origin, "Set-Cookie: id="+origin,
			"Vary: Origin\nX-Default: outer\nX-List: outer\nX-Frame-Options: deny")
		next.ServeHTTP(w, r)
	})
	for i, origin := range []string{"a", "b"} {
		h := s.expect([]string{"200 MISS 1", "200 HIT 1"}[i], "/", "Origin: "+origin).header
		for name, want := range map[string]string{
			"Access-Control-Allow-Origin": origin, "X-Request-Id": origin, "Set-Cookie": "id=" + origin,
			"Vary": "Origin|Accept", "X-Default": "inner", "X-List": "outer|inner", "X-Frame-Options": "",
		} {
			assert.Equal(t, want, strings.Join(h[name], "|"), name)
		}
	}
}

func TestChangingAResponseHeaderLeavesTheStoredOneAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, numbered("X-A: 1\nX-A: 2\nX-B: 3"))
		var seen []http.Header
		for range 3 {
			w := httptest.NewRecorder()
			s.root.ServeHTTP(w, request(http.MethodGet, "/"))
			h := w.Header()
			seen = append(seen, h.Clone())
			for name := range h {
				h.Add(name, "appended")
			}
			for name, values := range h {
				assert.Equal(t, seen[len(seen)-1][name], values[:len(values)-1], name)
				values[0] = "overwritten"
			}
		}
		assert.Equal(t, seen[1], seen[2])
		assert.NotContains(t, fmt.Sprint(seen), "overwritten")
	})
}

func TestFieldsSetAfterWriteHeaderAreIgnored(t *testing.T) {
	s := newSite(t, func(w http.ResponseWriter, _ *http.Request, _ int) {
		w.WriteHeader(http.StatusOK)
		w.Header().Set("X-Late", "1")
		w.WriteHeader(http.StatusTeapot)
	})
	assert.Empty(t, s.expect("200 MISS", "/").header["X-Late"])
	assert.Empty(t, s.expect("200 HIT", "/").header["X-Late"])
}

func TestAHandlerMayReuseItsBuffer(t *testing.T) {
	buffer := make([]byte, 3)
	s := newSite(t, func(w http.ResponseWriter, r *http.Request, _ int) {
		for _, c := range []byte(r.URL.Path) {
			_, _ = w.Write(append(buffer[:0], c, c, c))
		}
	})
	for _, outcome := range []string{"MISS", "HIT"} {
		s.expect("200 "+outcome+" ///aaabbb", "/ab")
		s.expect("200 "+outcome+" ///cccddd", "/cd")
	}
}

func TestEventsArriveAsTheyAreFlushed(t *testing.T) {
	for contentType, outcome := range map[string]string{"text/event-stream": "MISS", "application/x-ndjson": "HIT"} {
		next := make(chan struct{}, 1)
		s := newSite(t, func(w http.ResponseWriter, _ *http.Request, call int) {
			w.Header().Set("Content-Type", contentType)
			control := http.NewResponseController(w)
			assert.NoError(t, control.SetWriteDeadline(time.Now().Add(time.Minute)))
			for i := range 2 {
				fmt.Fprintln(w, i)
				assert.NoError(t, control.Flush())
				if call == 1 {
					<-next
				}
			}
		})
		server := s.listen()
		response := fetch(t, server.URL)
		lines := bufio.NewScanner(response.Body)
		for _, want := range []string{"0", "1"} {
			require.True(t, lines.Scan())
			assert.Equal(t, want, lines.Text())
			next <- struct{}{}
		}
		assert.False(t, lines.Scan())
		response.Body.Close()

		response = fetch(t, server.URL)
		assert.Equal(t, outcome+"0\n1\n", response.Header.Get("X-Cache")+readAll(t, response.Body))
		response.Body.Close()
	}
}

func TestHijackWorksOnACachedURL(t *testing.T) {
	s := newSite(t, func(w http.ResponseWriter, r *http.Request, call int) {
		if call == 1 {
			numbered()(w, r, call)
			return
		}
		conn, _, err := w.(http.Hijacker).Hijack()
		if assert.NoError(t, err) {
			fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\nraw")
			conn.Close()
		}
	})
	server := s.listen()
	for i, fields := range []string{"", "Connection: Upgrade\nUpgrade: echo", "Pragma: no-cache"} {
		response := fetch(t, server.URL, fields)
		assert.Equal(t, []string{"1", "raw", "raw"}[i], readAll(t, response.Body))
		response.Body.Close()
	}
}

func TestTrailersPassThrough(t *testing.T) {
	for _, declared := range []bool{true, false} {
		s := newSite(t, func(w http.ResponseWriter, _ *http.Request, call int) {
			name := http.TrailerPrefix + "Sum"
			if declared {
				name = "Sum"
				w.Header().Set("Trailer", name)
			}
			fmt.Fprint(w, "body")
			w.Header().Set(name, fmt.Sprint(call))
		})
		server := s.listen()
		for _, want := range []string{"body1", "body2"} {
			response := fetch(t, server.URL)
			assert.Equal(t, want, readAll(t, response.Body)+response.Trailer.Get("Sum"))
			response.Body.Close()
		}
	}
}

func TestEarlyHintsPassThrough(t *testing.T) {
	s := newSite(t, func(w http.ResponseWriter, r *http.Request, call int) {
		w.WriteHeader(http.StatusEarlyHints)
		clear(w.Header()) // as httputil.ReverseProxy does
		numbered()(w, r, call)
	})
	s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		w.Header().Set("X-Outer", "kept")
		next.ServeHTTP(w, r)
	})
	server := s.listen()
	var interim []int
	ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{Got1xxResponse: func(status int, _ textproto.MIMEHeader) error {
		interim = append(interim, status)
		return nil
	}})
	for range 2 {
		r, err := http.NewRequestWithContext(ctx, http.MethodGet, server.URL, nil)
		require.NoError(t, err)
		response, err := server.Client().Do(r)
		require.NoError(t, err)
		assert.Equal(t, "200 OK 1 kept", response.Status+" "+readAll(t, response.Body)+" "+response.Header.Get("X-Outer"))
		response.Body.Close()
	}
	assert.Equal(t, []int{http.StatusEarlyHints}, interim)
}

func TestAnErrorWrittenAfterTheMiddlewareReturnsPassesThrough(t *testing.T) {
	var kept http.ResponseWriter
	s := newSite(t, func(w http.ResponseWriter, _ *http.Request, _ int) { kept = w })
	s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		next.ServeHTTP(w, r)
		http.Error(kept, "late", http.StatusNotFound) // as echo does
	})
	s.expect("404 MISS late", "/")
	s.expect("404 MISS late", "/")
}

func TestAPanicPassesOnAndStoresNothing(t *testing.T) {
	for _, flush := range []bool{false, true} {
		s := newSite(t, func(w http.ResponseWriter, r *http.Request, call int) {
			numbered()(w, r, call)
			if flush {
				w.(http.Flusher).Flush()
			}
			if call == 1 {
				panic(http.ErrAbortHandler)
			}
		})
		assert.PanicsWithValue(t, http.ErrAbortHandler, func() { s.get("/") })
		s.expect("200 MISS 2", "/")
	}
}

func TestAWrongContentLengthStoresNothing(t *testing.T) {
	for _, length := range []string{"0", "2", "x", "1, 1"} {
		s := newSite(t, numbered("Content-Length: "+length))
		assert.Contains(t, s.get("/").cacheStatus(), "detail=content-length")
		s.expect("200 MISS 2", "/")
	}
}

// brokenFlusher is a client whose flushes fail.
type brokenFlusher struct {
	http.ResponseWriter
	err error
}

func (w brokenFlusher) FlushError() error { return w.err }

func TestABodyIsNotStoredAfterAFlushFails(t *testing.T) {
	for err, want := range map[error]string{io.ErrClosedPipe: "200 MISS 2", http.ErrNotSupported: "200 HIT 1"} {
		s := newSite(t, func(w http.ResponseWriter, r *http.Request, call int) {
			numbered()(w, r, call)
			w.(http.Flusher).Flush()
		})
		s.root.ServeHTTP(brokenFlusher{httptest.NewRecorder(), err}, request(http.MethodGet, "/"))
		s.expect(want, "/")
	}
}

func TestABodyIsNotStoredAfterItsSourceFails(t *testing.T) {
	s := newSite(t, func(w http.ResponseWriter, _ *http.Request, _ int) {
		source := struct{ io.Reader }{io.MultiReader(strings.NewReader("half"), iotest.ErrReader(io.ErrUnexpectedEOF))}
		_, err := io.Copy(w, source)
		assert.ErrorIs(t, err, io.ErrUnexpectedEOF)
	})
	for range 2 {
		assert.Contains(t, s.expect("200 MISS half", "/").cacheStatus(), "detail=late-error")
	}
}

// A recoverer inside the cache does this after a panic, and so does a handler whose
// template fails halfway.
func TestABodyIsNotStoredAfterALateServerError(t *testing.T) {
	for _, flush := range []bool{false, true} {
		s := newSite(t, func(w http.ResponseWriter, _ *http.Request, _ int) {
			if fmt.Fprint(w, "half "); flush {
				w.(http.Flusher).Flush()
			}
			http.Error(w, "failed", http.StatusInternalServerError)
		})
		s.expect("200 MISS half failed", "/")
		s.expect("200 MISS half failed", "/")
	}
}

func TestAnEndlessStreamGivesItsCaptureBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, func(w http.ResponseWriter, _ *http.Request, _ int) {
			for range 200 {
				fmt.Fprint(w, digits)
				w.(http.Flusher).Flush()
				time.Sleep(time.Second)
			}
		})
		stream := s.startGet("/")
		assert.Positive(t, s.Captured())
		time.Sleep(2 * time.Minute)
		assert.Zero(t, s.Captured())
		assert.Equal(t, strings.Repeat(digits, 200), (<-stream).body)
	})
}

func TestALargeBodyStreamsThrough(t *testing.T) {
	s := newSite(t, func(w http.ResponseWriter, r *http.Request, _ int) {
		for _, c := range []byte(r.URL.RawQuery) {
			_, _ = io.Copy(w, io.LimitReader(bytes.NewReader([]byte{c}), 1))
		}
	}, func(cfg *middleware.Config) { cfg.MaxBodySize = 5 })
	s.get("/?01234")
	s.expect("200 HIT 01234", "/?01234")
	for range 2 {
		assert.Contains(t, s.expect("200 MISS "+digits, "/?"+digits).cacheStatus(), "too-large")
	}
}

func TestCapturesShareOneBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate, body := make(chan struct{}), strings.Repeat("x", 1000)
		s := newSite(t, func(w http.ResponseWriter, _ *http.Request, _ int) {
			fmt.Fprint(w, body)
			<-gate
		}, func(cfg *middleware.Config) { cfg.MaxCaptureBytes = 3500 })
		var replies []<-chan reply
		for i := range 10 {
			replies = append(replies, s.startGet(fmt.Sprint("/", i)))
		}
		assert.EqualValues(t, 3000, s.Captured())
		close(gate)
		for i, done := range replies {
			got := <-done
			assert.Equal(t, body, got.body)
			assert.Equal(t, i >= 3, strings.Contains(got.cacheStatus(), "capture-limit"))
		}
	})
}

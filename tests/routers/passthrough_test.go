package routers

import (
	"bufio"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEventsArriveAsTheyAreFlushed(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		events := make(chan string)
		s.route(func(w http.ResponseWriter, r *http.Request, _ func() string) {
			w.Header().Set("Content-Type", "text/event-stream")
			w.WriteHeader(http.StatusOK)
			for {
				w.(http.Flusher).Flush()
				select {
				case event := <-events:
					if event == "" {
						return
					}
					_, _ = io.WriteString(w, event)
				case <-r.Context().Done():
					return
				}
			}
		})
		listen := func(accept string) {
			resp, err := s.open(http.MethodGet, "/items/events", "Accept", accept)
			require.NoError(t, err)
			defer resp.Body.Close()
			lines := bufio.NewReader(resp.Body)
			for _, event := range []string{"data: 1\n", "data: 2\n"} {
				events <- event
				line, err := lines.ReadString('\n')
				require.NoError(t, err)
				assert.Equal(t, event, line)
			}
			events <- ""
			_, err = lines.ReadByte()
			assert.ErrorIs(t, err, io.EOF)
		}
		listen("text/event-stream")
		listen("*/*")
		assert.Zero(t, s.cache.Stats().Size)
	})
}

func TestAWebSocketOpensOnACachedURL(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		if s.major == 2 {
			t.Skip("HTTP/2 has no Upgrade")
		}
		s.route(func(w http.ResponseWriter, r *http.Request, id func() string) {
			if r.Header.Get("Upgrade") == "" {
				item(w, r, id)
				return
			}
			conn, err := websocket.Accept(w, r, nil)
			if assert.NoError(t, err) {
				assert.NoError(t, conn.Write(r.Context(), websocket.MessageText, []byte("hello")))
				assert.NoError(t, conn.CloseNow())
			}
		})
		s.expect("200 MISS item 1", "/items/1")

		conn, _, err := websocket.Dial(t.Context(), s.server.URL+"/items/1", nil) //nolint:bodyclose // the body is the connection
		require.NoError(t, err)
		_, message, err := conn.Read(t.Context())
		require.NoError(t, err)
		assert.Equal(t, "hello", string(message))
		assert.NoError(t, conn.CloseNow())
		s.expect("200 HIT item 1", "/items/1")
	})
}

func TestAHandlerCanHijackAPlainRequest(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		if s.major == 2 {
			t.Skip("HTTP/2 has no Hijack")
		}
		s.route(func(w http.ResponseWriter, _ *http.Request, _ func() string) {
			conn, _, err := w.(http.Hijacker).Hijack()
			if assert.NoError(t, err) {
				_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nConnection: close\r\nX-Cache: none\r\n\r\nraw")
				_ = conn.Close()
			}
		})
		s.expect("200 none raw", "/items/1")
		s.expect("200 none raw", "/items/1")
	})
}

func TestResponseControllerReachesTheConnection(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		s.route(func(w http.ResponseWriter, r *http.Request, id func() string) {
			control := http.NewResponseController(w)
			assert.NoError(t, control.SetWriteDeadline(time.Now().Add(patience)))
			item(w, r, id)
			assert.NoError(t, control.Flush())
		})
		s.expect("200 MISS item 1", "/items/1")
		s.expect("200 HIT item 1", "/items/1")
		assert.Equal(t, "item 1", s.do(http.MethodPost, "/items/1").body)
	})
}

func TestTrailersArriveEveryTime(t *testing.T) {
	eachSite(t, func(t *testing.T, s *site) {
		s.route(func(w http.ResponseWriter, r *http.Request, id func() string) {
			w.Header().Set("Trailer", "X-Sum")
			item(w, r, id)
			w.Header().Set("X-Sum", "42")
		})
		for range 2 {
			assert.Equal(t, "42", s.expect("200 MISS item 1", "/items/1").trailer.Get("X-Sum"))
		}
	})
}

func TestABodyTooLargeToStoreStreamsThroughWhole(t *testing.T) {
	const chunks = 11
	chunk := strings.Repeat("x", 1<<20)
	eachSite(t, func(t *testing.T, s *site) {
		s.route(func(w http.ResponseWriter, _ *http.Request, _ func() string) {
			for range chunks {
				_, _ = io.WriteString(w, chunk)
			}
		})
		resp, err := s.open(http.MethodGet, "/items/1")
		require.NoError(t, err)
		defer resp.Body.Close()
		n, err := io.Copy(io.Discard, resp.Body)
		require.NoError(t, err)
		assert.EqualValues(t, chunks*len(chunk), n)
		assert.Zero(t, s.cache.Stats().Size)
	})
}

func TestAPanicPassesOnUnchangedAndNothingIsStored(t *testing.T) {
	for name, value := range map[string]any{"abort": http.ErrAbortHandler, "other": "broken"} {
		t.Run(name, func(t *testing.T) {
			eachSite(t, func(t *testing.T, s *site) {
				s.route(func(w http.ResponseWriter, r *http.Request, id func() string) {
					item(w, r, id)
					if s.calls.Load() == 1 {
						panic(value)
					}
					_, _ = io.WriteString(w, ", whole")
				})
				require.Error(t, s.get("/items/1").err)
				assert.Equal(t, value, <-s.panics)
				s.expect("200 MISS item 1, whole", "/items/1")
				s.expect("200 HIT item 1, whole", "/items/1")
			})
		})
	}
}

package middleware_test

import (
	"fmt"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/kura-cache/kura/middleware"
)

const (
	ann = "Cookie: session=ann-secret"
	bob = "Cookie: session=bob-secret"
	eve = "Authorization: Bearer eve-secret"
)

func cacheAuthenticated(cfg *middleware.Config) { cfg.CacheAuthenticated = true }

func TestTwoSessionsEachGetTheirOwn(t *testing.T) {
	s := newSite(t, numbered())
	s.expect("200 MISS 1", "/me", ann)
	s.expect("200 MISS 2", "/me", bob)
	s.expect("200 MISS 3", "/me")
	s.expect("200 MISS 4", "/me", ann)
	s.expect("200 MISS 5", "/me", eve)
	s.expect("200 HIT 3", "/me")
}

func TestNoKeyOrPolicyOverridesPrivacy(t *testing.T) {
	for _, c := range []struct{ request, response, reason string }{
		{"", "Cache-Control: private, max-age=60", "private"},
		{"", "Cache-Control: max-age=60\nCache-Control: NO-STORE", "no-store"},
		{"", "Cache-Control: max-age=60\nCDN-Cache-Control: private", "private"},
		{"", "Vary: Accept\nVary: *", "vary"},
		{"", "Cache-Control: public, max-age=60\nSet-Cookie: a=1", "set-cookie"},
		{eve, "Cache-Control: max-age=60", "authorization"},
		{eve, "Cache-Control: public", "authorization"},
		{eve, "Cache-Control: max-age=0, must-revalidate", "authorization"},
		{ann, "", "cookie"},
		{ann, "Last-Modified: Sun, 06 Nov 1994 08:49:37 GMT", "cookie"},
		{ann, "Cache-Control: max-age=0\nETag: \"a\"", "cookie"},
		{ann, "Cache-Control: s-maxage=0\nETag: \"a\"", "cookie"},
		{ann, "Cache-Control: no-cache, max-age=60\nETag: \"a\"", "cookie"},
		{ann, "Expires: 0\nETag: \"a\"", "cookie"},
	} {
		s := newSite(t, numbered(c.response))
		s.SetCachePolicy(middleware.AlwaysCache(time.Hour))
		s.SetKeyGenerator(func(*http.Request) string { return "one" })
		assert.Equal(t, "Kura; fwd=uri-miss; detail="+c.reason, s.get("/", c.request).cacheStatus(), c)
		s.expect("200 MISS 2", "/", "Cache-Control: max-stale")
	}
}

func TestStatedFreshnessIsSharedDespiteCredentials(t *testing.T) {
	for response, request := range map[string]string{
		"max-age=60": ann, "public, max-age=60": eve, "s-maxage=60": eve, "max-age=60, must-revalidate": eve,
	} {
		s := newSite(t, numbered("Cache-Control: "+response))
		s.expect("200 MISS 1", "/", request)
		s.expect("200 HIT 1", "/", bob)
	}
}

func TestNoSecondClientSeesACookie(t *testing.T) {
	for strip, second := range map[bool][]string{false: {"id=2"}, true: nil} {
		s := newSite(t, func(w http.ResponseWriter, _ *http.Request, call int) {
			w.Header()["set-cookie"] = []string{fmt.Sprint("id=", call)} // as net/http allows
			w.WriteHeader(http.StatusOK)
		}, func(cfg *middleware.Config) { cfg.StripSetCookie = strip })
		cookies := func() []string { h := s.get("/").header; return append(h["Set-Cookie"], h["set-cookie"]...) } //nolint:staticcheck // the odd name is the point
		assert.Equal(t, []string{"id=1"}, cookies())
		assert.Equal(t, second, cookies())
	}
}

func TestWhatA304AddsIsScreenedToo(t *testing.T) {
	for _, field := range []string{"Set-Cookie: id=2", "Cache-Control: private"} {
		s := newSite(t, func(w http.ResponseWriter, r *http.Request, call int) {
			if r.Header.Get("If-None-Match") == "" {
				numbered("ETag: \"a\"\nCache-Control: max-age=60")(w, r, call)
				return
			}
			addFields(w.Header(), field, "X-User: ann")
			w.WriteHeader(http.StatusNotModified)
		})
		s.get("/")
		assert.Equal(t, "ann", s.expect("200 MISS 1", "/", "Cache-Control: no-cache").header.Get("X-User"))
		assert.Empty(t, s.expect("200 MISS 3", "/").header.Get("X-User"))
	}
}

func TestCacheAuthenticatedKeepsEachUserApart(t *testing.T) {
	s := newSite(t, numbered("Vary: Accept"), cacheAuthenticated)
	for _, outcome := range []string{"MISS", "HIT"} {
		for i, credentials := range []string{ann, bob, eve, ann + "\n" + eve, ""} {
			s.expect(fmt.Sprint("200 ", outcome, " ", i+1), "/me", credentials)
		}
	}
	assert.Equal(t, 5, s.Invalidate("/me"))

	s = newSite(t, numbered("Cache-Control: private"), cacheAuthenticated)
	s.get("/me", ann)
	s.expect("200 MISS 2", "/me", ann)
}

func TestCollapsingKeepsUsersApart(t *testing.T) {
	for _, separately := range []bool{false, true} {
		bubble(t, fmt.Sprint("CacheAuthenticated=", separately), func(t *testing.T) {
			s := newSite(t, func(w http.ResponseWriter, r *http.Request, _ int) {
				time.Sleep(time.Second)
				fmt.Fprint(w, r.Header.Get("Cookie"))
			}, func(cfg *middleware.Config) { cfg.CacheAuthenticated = separately })
			users := []string{"", "a=1", "a=2"}
			crowd(30, func(i int) reply {
				r := request(http.MethodGet, "/me")
				if users[i%3] != "" {
					r.Header.Set("Cookie", users[i%3])
				}
				got := s.send(r)
				assert.Equal(t, users[i%3], got.body)
				return got
			})
			assert.Equal(t, map[bool]int32{false: 21, true: 3}[separately], s.calls.Load())
		})
	}
}

func TestWaitersBehindAPrivateResponseRunInParallel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, func(w http.ResponseWriter, r *http.Request, call int) {
			time.Sleep(time.Second)
			numbered("Cache-Control: private")(w, r, call)
		})
		for _, want := range []time.Duration{2 * time.Second, time.Second} {
			began := time.Now()
			assert.Len(t, crowd(11, func(int) reply { return s.get("/") }), 11)
			assert.Equal(t, want, time.Since(began))
		}
	})
}

func TestCredentialsThatTheHandlerRemovesStillCount(t *testing.T) {
	s := newSite(t, func(w http.ResponseWriter, r *http.Request, call int) {
		clear(r.Header)
		numbered("Vary: X-Team")(w, r, call)
	})
	s.get("/", eve)
	s.expect("200 MISS 2", "/", "X-Team: red")
	s.expect("200 MISS 3", "/")
}

func TestOuterMiddlewareCanKeepAResponsePrivate(t *testing.T) {
	for _, field := range []string{"Cache-Control: private", "Cache-Control: no-store", "Vary: Cookie"} {
		s := newSite(t, numbered("Expires: Fri, 31 Dec 9999 23:59:59 GMT"))
		s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			addFields(w.Header(), field)
			next.ServeHTTP(w, r)
		})
		s.get("/", ann)
		s.expect("200 MISS 2", "/", bob)
	}
}

// A session or CSRF layer gives a newcomer a cookie, and the handler may put what
// goes with it in the page.
func TestACookieFromOuterMiddlewareCountsAsTheRequests(t *testing.T) {
	for fields, want := range map[string]string{"": "200 MISS 2", "Cache-Control: max-age=60": "200 HIT 1"} {
		s := newSite(t, numbered(fields), cacheAuthenticated)
		s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			w.Header().Set("Set-Cookie", "session=new")
			next.ServeHTTP(w, r)
		})
		s.get("/form")
		s.expect(want, "/form")
	}
}

func TestACookieDoesNotRewriteTheURLInAKey(t *testing.T) {
	s := newSite(t, numbered("Cache-Control: max-age=60"))
	s.SetKeyGenerator(middleware.KeyWithSortedQuery())
	s.get("/products/42", "Cookie: site=example.com; last=/products/42")
	s.expect("200 HIT 1", "/products/42")
}

func TestABasicPasswordIsNeverReadable(t *testing.T) {
	s := newSite(t, numbered())
	s.SetKeyGenerator(func(r *http.Request) string {
		user, password, _ := r.BasicAuth()
		return user + ":" + password
	})
	var seen string
	s.OnMiss(func(key string) { seen = key })
	r := request(http.MethodGet, "/")
	r.SetBasicAuth("ann", "ann-secret")
	s.send(r)
	assert.Regexp(t, "^ann:[0-9a-f]{32}$", seen)
}

func TestCredentialsAreNeverReadable(t *testing.T) {
	for _, generate := range []middleware.KeyGenerator{
		nil,
		middleware.KeyWithUserID("authorization"),
		middleware.KeyWithVaryHeaders([]string{"Cookie", "Authorization"}),
		func(r *http.Request) string {
			return r.Header.Get("Cookie") + r.Header.Get("Authorization")[len("Bearer "):]
		},
		func(r *http.Request) string { return r.Cookies()[0].Value },
	} {
		s := newSite(t, numbered("Vary: Cookie, Authorization"), cacheAuthenticated)
		s.SetKeyGenerator(generate)
		var seen []string
		see := func(key string) { seen = append(seen, key) }
		s.OnHit(see)
		s.OnMiss(see)
		s.OnSet(func(key string, _ time.Duration) { see(key) })
		see(fmt.Sprint(s.expect("200 MISS 1", "/", ann, eve).header, s.expect("200 HIT 1", "/", ann, eve).header))
		s.InvalidateByFunc(func(key string) bool { see(key); return false })
		assert.Len(t, seen, 5)
		assert.NotContains(t, fmt.Sprint(seen), "secret")
	}
}

func TestAMisspeltFieldNameDoesNotGiveUsersOneKey(t *testing.T) {
	for _, c := range []struct {
		generate middleware.KeyGenerator
		want     string // for the second user
	}{
		{middleware.KeyWithUserID(" x-user "), "200 MISS 2"},
		{middleware.KeyWithVaryHeaders([]string{"Accept, x-user"}), "200 MISS 2"},
		{middleware.KeyWithUserID(""), "200 BYPASS 2"},
		{middleware.KeyWithUserID("X-User:"), "200 BYPASS 2"},
		{middleware.KeyWithUserID("X-Tenant, X-User"), "200 BYPASS 2"},
		{middleware.KeyWithVaryHeaders([]string{"Accept", ""}), "200 BYPASS 2"},
		{middleware.KeyWithVaryHeaders([]string{"X User"}), "200 BYPASS 2"},
		{middleware.KeyWithVaryHeaders([]string{"*"}), "200 BYPASS 2"},
	} {
		s := newSite(t, numbered())
		s.SetKeyGenerator(c.generate)
		s.get("/", "X-User: ann")
		s.expect(c.want, "/", "X-User: bob")
	}
}

package routers

import (
	"io"
	"net/http"
	"os"
	"testing"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	"github.com/gorilla/mux"
	echo4 "github.com/labstack/echo/v4"
	echo5 "github.com/labstack/echo/v5"

	kuragin "github.com/kura-cache/kura/contrib/gin"
	"github.com/kura-cache/kura/middleware"
)

func TestMain(m *testing.M) {
	gin.SetMode(gin.TestMode)
	os.Exit(m.Run())
}

// An endpoint handles /items/{id}. It gets the framework's own writer, and id
// reads the parameter from the framework's own, often pooled, context.
type endpoint func(w http.ResponseWriter, r *http.Request, id func() string)

// A router builds a server's handler the way that framework's users would.
type router func(*middleware.Cache, endpoint) http.Handler

var routers = map[string]router{
	"net-http": func(cache *middleware.Cache, e endpoint) http.Handler {
		m := http.NewServeMux()
		m.HandleFunc("/items/{id}", func(w http.ResponseWriter, r *http.Request) {
			e(w, r, func() string { return r.PathValue("id") })
		})
		return cache.Middleware(m)
	},
	"chi": func(cache *middleware.Cache, e endpoint) http.Handler {
		m := chi.NewRouter()
		m.Use(cache.Middleware)
		m.Route("/items", func(m chi.Router) {
			m.HandleFunc("/{id}", func(w http.ResponseWriter, r *http.Request) {
				e(w, r, func() string { return chi.URLParam(r, "id") })
			})
		})
		return m
	},
	"gorilla": func(cache *middleware.Cache, e endpoint) http.Handler {
		m := mux.NewRouter()
		m.Use(cache.Middleware)
		m.HandleFunc("/items/{id}", func(w http.ResponseWriter, r *http.Request) {
			e(w, r, func() string { return mux.Vars(r)["id"] })
		})
		return m
	},
	"echo4": func(cache *middleware.Cache, e endpoint) http.Handler {
		m := newEcho4(cache)
		m.Any("/items/:id", func(c echo4.Context) error {
			e(c.Response(), c.Request(), func() string { return c.Param("id") })
			return nil
		})
		return m
	},
	"echo5": func(cache *middleware.Cache, e endpoint) http.Handler {
		m := newEcho5(cache)
		m.Any("/items/:id", func(c *echo5.Context) error {
			e(c.Response(), c.Request(), func() string { return c.Param("id") })
			return nil
		})
		return m
	},
	"gin-wrapped": func(cache *middleware.Cache, e endpoint) http.Handler {
		return cache.Middleware(newGin(e))
	},
	"gin-adapter": func(cache *middleware.Cache, e endpoint) http.Handler {
		return newGin(e, kuragin.Middleware(cache))
	},
}

func newEcho4(cache *middleware.Cache) *echo4.Echo {
	m := echo4.New()
	m.Logger.SetOutput(io.Discard)
	m.Use(echo4.WrapMiddleware(cache.Middleware))
	return m
}

func newEcho5(cache *middleware.Cache) *echo5.Echo {
	m := echo5.New()
	m.Use(echo5.WrapMiddleware(cache.Middleware))
	return m
}

func newGin(e endpoint, use ...gin.HandlerFunc) *gin.Engine {
	m := gin.New()
	m.Use(use...)
	m.Any("/items/:id", func(c *gin.Context) {
		e(c.Writer, c.Request, func() string { return c.Param("id") })
	})
	return m
}

// This program caches one of gin's routes.
package main

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/gin-gonic/gin"

	kuragin "github.com/kura-cache/kura/contrib/gin"
	"github.com/kura-cache/kura/middleware"
)

func main() {
	cache, err := middleware.New(middleware.DefaultConfig())
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	gin.SetMode(gin.ReleaseMode)
	engine := gin.New()
	engine.GET("/echo/:word", kuragin.Middleware(cache), func(c *gin.Context) { c.String(http.StatusOK, c.Param("word")) })
	for _, want := range []string{"MISS", "HIT"} {
		w := httptest.NewRecorder()
		engine.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/echo/hello", nil))
		if got := w.Header().Get("X-Cache"); got != want || w.Body.String() != "hello" {
			log.Fatalf("got %s with body %q, want %s", got, w.Body, want)
		}
	}
	fmt.Println("a miss and then a hit on a gin route")
}

package kuragin_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/gin-gonic/gin"

	kuragin "github.com/kura-cache/kura/contrib/gin"
	"github.com/kura-cache/kura/middleware"
)

func ExampleMiddleware() {
	cache, err := middleware.New(middleware.DefaultConfig())
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	engine := gin.New()
	api := engine.Group("/api", gin.Recovery(), kuragin.Middleware(cache))
	api.GET("/users/:id", func(c *gin.Context) {
		c.JSON(http.StatusOK, gin.H{"id": c.Param("id")})
	})

	for range 2 {
		w := httptest.NewRecorder()
		engine.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/api/users/7", nil))
		fmt.Println(w.Header().Get("X-Cache"), w.Body)
	}
	// Output:
	// MISS {"id":"7"}
	// HIT {"id":"7"}
}

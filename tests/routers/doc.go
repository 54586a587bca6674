// Package routers tests the caching middleware under each supported router, on
// loopback servers, over HTTP/1.1 and HTTP/2. It is a module of its own so that
// users of Kura do not depend on the routers.
package routers

package middleware

import (
	"mime/multipart"
	"net/http"
	"net/textproto"
	"strconv"
	"time"

	"github.com/kura-cache/kura/middleware/internal/httprule"
)

// send writes the status and body that e gives this request. The header is already
// in place. Errors are dropped: they mean that the client has gone.
func (x *exchange) send(e *entry) {
	if x.conditional && x.sendIfNotModified(e.status, e.validators) || x.ranged && x.sendRanges(e) {
		return
	}
	x.w.WriteHeader(e.status)
	if !x.head && len(e.body) > 0 {
		_, _ = x.w.Write(e.body)
	}
}

// sendIfNotModified answers 304 if the client has this version. Conditions apply
// only to a successful response (RFC 9110 §13.2.1).
func (x *exchange) sendIfNotModified(status int, v httprule.Validators) bool {
	if status/100 != 2 || !v.NotModified(x.header["If-None-Match"], x.header["If-Modified-Since"], time.Now()) {
		return false
	}
	httprule.TrimForNotModified(x.w.Header())
	x.w.WriteHeader(http.StatusNotModified)
	return true
}

// sendRanges answers a Range request from the whole, unless the whole is the right
// answer (RFC 9110 §14.2).
func (x *exchange) sendRanges(e *entry) bool {
	h, size := x.w.Header(), int64(len(e.body))
	if e.status != http.StatusOK || !e.validators.RangeApplies(x.header["If-Range"], time.Now()) {
		return false
	}
	ranges, ok := httprule.ParseRange(x.header["Range"], size)
	// Offsets would be wrong after an outer compressor, and a coding cannot be
	// declared for the parts of a multipart body.
	if !ok || len(h["Content-Encoding"]) > 0 && (!e.encoded || len(ranges) > 1) {
		return false
	}
	delete(h, "Content-Digest") // of the whole (RFC 9530 §2)
	switch len(ranges) {
	case 0:
		// The response's freshness must not make a cache further out keep the error.
		for _, name := range [...]string{"Cache-Control", "Cdn-Cache-Control", "Expires", "Content-Type", "Content-Encoding"} {
			delete(h, name)
		}
		h.Set("Content-Range", "bytes */"+strconv.FormatInt(size, 10))
		h.Set("Content-Length", "0")
		x.w.WriteHeader(http.StatusRequestedRangeNotSatisfiable)
	case 1:
		part := ranges[0]
		h.Set("Content-Range", part.ContentRange(size))
		h.Set("Content-Length", strconv.FormatInt(part.End-part.Start, 10))
		x.w.WriteHeader(http.StatusPartialContent)
		_, _ = x.w.Write(e.body[part.Start:part.End])
	default:
		sendMultipart(x.w, e.body, ranges)
	}
	return true
}

// sendMultipart writes several ranges as multipart/byteranges (RFC 9110 §14.6).
func sendMultipart(w http.ResponseWriter, body []byte, ranges []httprule.Range) {
	h, parts := w.Header(), multipart.NewWriter(w)
	contentType := h["Content-Type"]
	h.Set("Content-Type", "multipart/byteranges; boundary="+parts.Boundary())
	delete(h, "Content-Length")
	w.WriteHeader(http.StatusPartialContent)
	for _, r := range ranges {
		part, err := parts.CreatePart(textproto.MIMEHeader{
			"Content-Type":  contentType,
			"Content-Range": {r.ContentRange(int64(len(body)))},
		})
		if err != nil {
			return
		}
		_, _ = part.Write(body[r.Start:r.End])
	}
	_ = parts.Close()
}

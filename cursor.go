package kura

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cespare/xxhash/v2"
)

// A Cursor says where a scan goes on. The zero Cursor starts a scan, and comes
// back when it is complete. Cursors can be compared with ==.
//
// A Cursor holds no state in the cache, so a scan may be paused for any time or
// abandoned. Its text form is safe in a URL, but is not secret: that of a prefix or
// pattern scan contains the next key.
type Cursor struct {
	scan  uint32 // a hash of what the place is relative to
	place string // a position for Scan, and a key otherwise
}

var errForeignCursor = errors.New("kura: the cursor belongs to another scan")

const zeroCursorText = "0"

// IsZero reports whether c is the zero Cursor.
func (c Cursor) IsZero() bool { return c == Cursor{} }

// String returns the cursor's text form, which is "0" for the zero Cursor.
func (c Cursor) String() string {
	if c.IsZero() {
		return zeroCursorText
	}
	data := append(binary.BigEndian.AppendUint32(nil, c.scan), c.place...)
	data = binary.BigEndian.AppendUint32(data, uint32(xxhash.Sum64(data)))
	return base64.RawURLEncoding.EncodeToString(data)
}

// MarshalText returns the cursor's text form.
func (c Cursor) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText parses a cursor's text form. Empty text is the zero Cursor too.
func (c *Cursor) UnmarshalText(text []byte) error {
	if len(text) == 0 || string(text) == zeroCursorText {
		*c = Cursor{}
		return nil
	}
	const word = 4 // the size of the scan before the place, and of the checksum after it
	if data, err := base64.RawURLEncoding.AppendDecode(nil, text); err == nil && len(data) >= 2*word {
		parsed := Cursor{scan: binary.BigEndian.Uint32(data), place: string(data[word : len(data)-word])}
		if parsed.String() == string(text) {
			*c = parsed
			return nil
		}
	}
	return fmt.Errorf("kura: %.40q is not a cursor", text)
}

// checkPage checks the arguments that every scan takes.
func checkPage(cursor Cursor, scan uint32, count int) error {
	if !cursor.IsZero() && cursor.scan != scan {
		return errForeignCursor
	}
	return notNegative("count", int64(count))
}

package snapshot

import (
	"encoding/binary"
	"io"

	"github.com/cespare/xxhash/v2"
)

// A Writer writes records, holding at most one block in memory. Once a write has
// failed, every later call returns the same error.
type Writer struct {
	w     io.Writer
	block []byte // room for the size, then the payload so far
	sum   uint64
	err   error
}

// NewWriter begins a stream on w.
func NewWriter(w io.Writer) *Writer {
	sw := &Writer{w: w, block: make([]byte, sizeSize), sum: xxhash.Sum64(header())}
	sw.send(header())
	return sw
}

// Append adds a record, which it does not keep.
func (w *Writer) Append(record []byte) error {
	var length [binary.MaxVarintLen64]byte
	w.fill(binary.AppendUvarint(length[:0], uint64(len(record))))
	w.fill(record)
	return w.err
}

// Close ends the stream, which is not valid until then. It does not close the
// underlying writer.
func (w *Writer) Close() error {
	if len(w.block) > sizeSize {
		w.flush()
	}
	w.flush()
	return w.err
}

func (w *Writer) fill(data []byte) {
	const full = sizeSize + maxPayload
	for len(data) > 0 && w.err == nil {
		n := min(len(data), full-len(w.block))
		w.block, data = append(w.block, data[:n]...), data[n:]
		if len(w.block) == full {
			w.flush()
		}
	}
}

func (w *Writer) flush() {
	binary.LittleEndian.PutUint32(w.block, uint32(len(w.block)-sizeSize))
	w.sum = checksum(w.sum, w.block)
	w.block = binary.LittleEndian.AppendUint64(w.block, w.sum)
	w.send(w.block)
	w.block = w.block[:sizeSize]
}

func (w *Writer) send(data []byte) {
	if w.err != nil {
		return
	}
	var n int
	if n, w.err = w.w.Write(data); w.err == nil && n < len(data) {
		w.err = io.ErrShortWrite
	}
}

package stress

import (
	"bytes"
	"encoding/binary"
)

// A payload is a 16-byte stamp, repeated: whose it is, and which version. Bytes
// that are torn, mixed up or cut short no longer match it.
const stampSize = 16

// newPayload returns a payload of size bytes, which is at least stampSize.
func newPayload(owner int, version uint64, size int) []byte {
	data := make([]byte, size)
	binary.LittleEndian.PutUint32(data, uint32(owner))
	binary.LittleEndian.PutUint32(data[4:], uint32(size))
	binary.LittleEndian.PutUint64(data[8:], version)
	for n := stampSize; n < size; n *= 2 {
		copy(data[n:], data[:n])
	}
	return data
}

// readPayload returns the version of data, if it is a whole payload of owner's.
func readPayload(owner int, data []byte) (version uint64, ok bool) {
	ok = len(data) >= stampSize &&
		binary.LittleEndian.Uint32(data) == uint32(owner) &&
		binary.LittleEndian.Uint32(data[4:]) == uint32(len(data)) &&
		bytes.Equal(data[stampSize:], data[:len(data)-stampSize])
	if !ok {
		return 0, false
	}
	return binary.LittleEndian.Uint64(data[8:]), true
}

package vdso

import (
	"bytes"
	"debug/elf"
	"unsafe"

	"golang.org/x/sys/unix"
)

var clockGettime = lookUp("__vdso_clock_gettime")

//go:noescape
func call(function uintptr, clock int64, ts *unix.Timespec) int32

func read(clock int32, ts *unix.Timespec) bool {
	return clockGettime != 0 && call(clockGettime, int64(clock), ts) == 0
}

// lookUp finds a function in the library that the kernel maps into every
// process. It returns 0 if there is none.
func lookUp(name string) uintptr {
	const libraryAddress = 33 // AT_SYSINFO_EHDR
	vector, _ := unix.Auxv()
	for _, entry := range vector {
		if entry[0] != libraryAddress || entry[1] == 0 {
			continue
		}
		// The section headers end the image.
		header := *(**elf.Header64)(unsafe.Pointer(&entry[1]))
		image := unsafe.Slice((*byte)(unsafe.Pointer(header)), header.Shoff+uint64(header.Shnum)*uint64(header.Shentsize))
		library, err := elf.NewFile(bytes.NewReader(image))
		if err != nil || len(library.Progs) == 0 {
			return 0
		}
		symbols, _ := library.DynamicSymbols()
		for _, symbol := range symbols {
			if first := library.Progs[0]; symbol.Name == name && first.Type == elf.PT_LOAD {
				return entry[1] + uintptr(symbol.Value-first.Vaddr+first.Off)
			}
		}
	}
	return 0
}

package engine

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// lockMemory keeps in memory whatever the process touches from now on: a page
// that is swapped out stalls the loop. It needs CAP_IPC_LOCK, and is only a help.
func lockMemory() {
	_ = unix.Mlockall(unix.MCL_CURRENT | unix.MCL_ONFAULT)
}

// releaseFilePages lets go of the program's code and read-only data, megabytes of
// which only start-up has used. What is still needed comes back from the page cache.
func releaseFilePages() {
	program, err := os.Readlink("/proc/self/exe")
	smaps, _ := os.ReadFile("/proc/self/smaps")
	if err != nil {
		return
	}
	for _, span := range cleanMappings(string(smaps), program) {
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, span[0], span[1]-span[0], unix.MADV_DONTNEED)
	}
}

// cleanMappings lists a file's read-only mappings that hold nothing but the file.
// In a position-independent program some hold relocations, which would be lost.
func cleanMappings(smaps, file string) (spans [][2]uintptr) {
	var span [2]uintptr
	var wanted bool
	for line := range strings.Lines(smaps) {
		switch fields := strings.Fields(line); {
		case len(fields) < 2:
		case !strings.HasSuffix(fields[0], ":"):
			_, err := fmt.Sscanf(fields[0], "%x-%x", &span[0], &span[1])
			wanted = err == nil && (fields[1] == "r--p" || fields[1] == "r-xp") && strings.HasSuffix(line, " "+file+"\n")
		case wanted && fields[0] == "Anonymous:" && fields[1] == "0":
			spans = append(spans, span)
		}
	}
	return spans
}

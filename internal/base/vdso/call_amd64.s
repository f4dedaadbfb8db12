// The kernel's code runs inside this frame, which has room for it even if it
// was built with stack probes. R12 survives a C call.

// func call(function uintptr, clock int64, ts *unix.Timespec) int32
TEXT ·call(SB), 0, $8192-28
	MOVQ function+0(FP), AX
	MOVQ clock+8(FP), DI
	MOVQ ts+16(FP), SI
	MOVQ SP, R12
	LEAQ 8176(SP), BX
	ANDQ $~15, BX
	MOVQ BX, SP
	CALL AX
	MOVQ R12, SP
	MOVL AX, ret+24(FP)
	RET

@ The routines that arm.rs declares.
.pushsection .text.edify_sha1, "ax", %progbits
.arch armv8-a
.fpu crypto-neon-fp-armv8
.arm
.balign 4

@ Takes the word of the next round: it is kept for later rounds at r3, and goes with its constant to r1.
.macro sha1_put word
    vst1.32 {\word}, [r3]!
    vadd.i32 q2, \word, q3
    vst1.32 {q2}, [r1]!
    .set .Lsha1_round, .Lsha1_round + 1
    .if .Lsha1_round % 20 == 0 && .Lsha1_round < 80
        vld1.32 {d6[], d7[]}, [r2]!
    .endif
.endm

@ The next word replaces that of 3 rounds back, and that of 14 back is fetched to be 16 back in two rounds.
@ r12 is 8 rounds behind r3, and r0 is 14 behind.
.macro sha1_next back3, back16
    vld1.32 {q0}, [r12]!
    veor q1, \back3, \back16
    vld1.32 {\back16}, [r0]!
    veor q1, q1, q0
    veor q1, q1, \back16
    vshr.u32 \back3, q1, #31
    vsli.32 \back3, q1, #1
    sha1_put \back3
.endm

@ r0: four blocks. r1: the words. r2: the constants. This needs only ARMv7 with NEON.
.globl edify_sha1_expand
.hidden edify_sha1_expand
.type edify_sha1_expand, %function
edify_sha1_expand:
    sub sp, sp, #1280
    mov r3, sp
    mov r12, #64
    vld1.32 {d6[], d7[]}, [r2]!
    .set .Lsha1_round, 0
    .rept 4
        .irp row, q8, q9, q10, q11
            vld1.8 {\row}, [r0], r12
            vrev32.8 \row, \row
        .endr
        sub r0, r0, #256 - 16
        @ Four words of each block become four rounds' words.
        vtrn.32 q8, q9
        vtrn.32 q10, q11
        vswp d17, d20
        vswp d19, d22
        .irp row, q8, q9, q10, q11
            sha1_put \row
        .endr
    .endr
    mov r0, sp
    vld1.32 {q12, q13}, [r0]!
    add r12, sp, #8 * 16
    .rept 10
        sha1_next q9, q12
        sha1_next q10, q13
        sha1_next q11, q12
        sha1_next q9, q13
        sha1_next q10, q12
        sha1_next q11, q13
    .endr
    sha1_next q9, q12
    sha1_next q10, q13
    sha1_next q11, q12
    sha1_next q9, q13
    add sp, sp, #1280
    bx lr
.size edify_sha1_expand, . - edify_sha1_expand

@ Four rounds on the words in w0, which then become those of 16 rounds later. a to d are in q0.
.macro sha1_four mix, constant, e, next_e, w0, w1, w2, w3
    vadd.i32 q3, \w0, \constant
    sha1h.32 \next_e, q0
    sha1\mix\().32 q0, \e, q3
    .ifnb \w1
        sha1su0.32 \w0, \w1, \w2
        sha1su1.32 \w0, \w3
    .endif
.endm

@ r0: the state. r1: the blocks. r2: their count, at least 1. r3: the constants.
.globl edify_sha1_compress
.hidden edify_sha1_compress
.type edify_sha1_compress, %function
edify_sha1_compress:
    vld1.32 {q0}, [r3]
    vdup.32 q12, d0[0]
    vdup.32 q13, d0[1]
    vdup.32 q14, d1[0]
    vdup.32 q15, d1[1]
    vld1.32 {q0}, [r0]
    vldr s4, [r0, #16]
1:
    vld1.8 {q8, q9}, [r1]!
    vld1.8 {q10, q11}, [r1]!
    .irp row, q8, q9, q10, q11
        vrev32.8 \row, \row
    .endr
    sha1_four c, q12, q1, q2, q8, q9, q10, q11
    sha1_four c, q12, q2, q1, q9, q10, q11, q8
    sha1_four c, q12, q1, q2, q10, q11, q8, q9
    sha1_four c, q12, q2, q1, q11, q8, q9, q10
    sha1_four c, q12, q1, q2, q8, q9, q10, q11
    sha1_four p, q13, q2, q1, q9, q10, q11, q8
    sha1_four p, q13, q1, q2, q10, q11, q8, q9
    sha1_four p, q13, q2, q1, q11, q8, q9, q10
    sha1_four p, q13, q1, q2, q8, q9, q10, q11
    sha1_four p, q13, q2, q1, q9, q10, q11, q8
    sha1_four m, q14, q1, q2, q10, q11, q8, q9
    sha1_four m, q14, q2, q1, q11, q8, q9, q10
    sha1_four m, q14, q1, q2, q8, q9, q10, q11
    sha1_four m, q14, q2, q1, q9, q10, q11, q8
    sha1_four m, q14, q1, q2, q10, q11, q8, q9
    sha1_four p, q15, q2, q1, q11, q8, q9, q10
    sha1_four p, q15, q1, q2, q8
    sha1_four p, q15, q2, q1, q9
    sha1_four p, q15, q1, q2, q10
    sha1_four p, q15, q2, q1, q11
    vld1.32 {q2}, [r0]
    vldr s12, [r0, #16]
    vadd.i32 q0, q0, q2
    vadd.i32 d2, d2, d6
    vst1.32 {q0}, [r0]
    vstr s4, [r0, #16]
    subs r2, r2, #1
    bne 1b
    bx lr
.size edify_sha1_compress, . - edify_sha1_compress

@ The rest of the program is for plain ARMv7.
.arch armv7-a
.fpu vfpv3-d16
.popsection

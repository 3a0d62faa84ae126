//! Keeping erase commands from a chip that they would destroy.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::errno::Errno;
use nix::libc::{self, sock_filter};

/// Like the kernel's filter, this holds for the whole process and cannot be undone.
static ARE_FORBIDDEN: AtomicBool = AtomicBool::new(false);

/// BLKDISCARD, BLKSECDISCARD, FITRIM and f2fs's F2FS_IOC_SEC_TRIM_FILE.
const REQUESTS: [u32; 4] = [0x1277, 0x127d, 0xc018_5879, 0x4018_f514];

/// Each audit architecture that a child may have, with its number for `ioctl`.
const IOCTLS: [(u32, u32); 4] = [
    (0xc000_00b7, 29), // aarch64
    (0x4000_0028, 54), // arm
    (0xc000_003e, 16), // x86_64
    (0x4000_0003, 54), // i386
];

// Offsets in the kernel's `seccomp_data`.
const CALL: u32 = 0;
const ARCHITECTURE: u32 = 4;
const SECOND_ARGUMENT: u32 = 24;

pub fn are_forbidden() -> bool {
    ARE_FORBIDDEN.load(Relaxed)
}

/// Our own discards stop in any case. An error means that this kernel cannot stop a child's.
pub fn forbid() -> io::Result<()> {
    if ARE_FORBIDDEN.swap(true, Relaxed) {
        return Ok(());
    }
    let mut steps = filter();
    let program = libc::sock_fprog {
        len: steps.len() as u16,
        filter: steps.as_mut_ptr(),
    };
    let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
    // SAFETY: the kernel copies the program, which outlives the call.
    Errno::result(unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) })?;
    Ok(())
}

/// Answers the requests as a device without discards does, which every program expects.
fn filter() -> Vec<sock_filter> {
    let step = |code: u32, k, jt: usize, jf: usize| sock_filter {
        code: code as u16,
        jt: jt as u8,
        jf: jf as u8,
        k,
    };
    let load = |offset| step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset, 0, 0);
    let skip_if = |value, equal, other| step(libc::BPF_JMP | libc::BPF_JEQ, value, equal, other);
    let answer = |verdict| step(libc::BPF_RET, verdict, 0, 0);
    let allow = answer(libc::SECCOMP_RET_ALLOW);

    let mut steps = Vec::new();
    for (index, (architecture, ioctl)) in IOCTLS.into_iter().enumerate() {
        let past_allow = 4 * (IOCTLS.len() - 1 - index) + 1;
        steps.extend([load(ARCHITECTURE), skip_if(architecture, 0, 2)]);
        steps.extend([load(CALL), skip_if(ioctl, past_allow, 0)]);
    }
    steps.extend([allow, load(SECOND_ARGUMENT)]);
    for (index, request) in REQUESTS.into_iter().enumerate() {
        steps.push(skip_if(request, REQUESTS.len() - index, 0));
    }
    let refuse = answer(libc::SECCOMP_RET_ERRNO | libc::EOPNOTSUPP as u32);
    steps.extend([allow, refuse]);
    steps
}

/// The mount options to try in turn, so that the filesystem sends no discards of its own.
pub fn mount_options(filesystem: &str, options: &[u8]) -> Vec<Vec<u8>> {
    if !are_forbidden() {
        return vec![options.to_vec()];
    }
    let kept = options.split(|&byte| byte == b',');
    let mut kept: Vec<&[u8]> = kept
        .filter(|option| !matches!(*option, b"" | b"discard"))
        .collect();
    let plain = kept.join(&b',');
    if !matches!(filesystem, "f2fs" | "ext4") {
        return vec![plain];
    }
    // f2fs discards by default, and ext4 if its superblock says so. Old kernels lack the option.
    kept.push(b"nodiscard");
    vec![kept.join(&b','), plain]
}

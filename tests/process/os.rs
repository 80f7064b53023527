//! The system calls that the standard library lacks. Only a stage's process may make them.

#![expect(unsafe_code, reason = "fork, alarm and resource limits have no safe interface")]

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::panic::{self, AssertUnwindSafe};
use std::process::ExitStatus;
use std::time::Duration;

use crate::support::PATIENCE;

#[track_caller]
fn checked(result: libc::c_int) -> libc::c_int {
    assert_ne!(result, -1, "{}", io::Error::last_os_error());
    result
}

/// Has `SIGALRM` end this process, since a deadlocked test cannot fail itself.
pub fn die_after(time: Duration) {
    // SAFETY: it takes no pointer and cannot fail.
    unsafe { libc::alarm(time.as_secs().try_into().unwrap()) };
}

#[derive(Clone, Copy)]
pub enum Resource {
    CoreBytes,
    Descriptors,
    /// The offset in any file at which writes fail, as they do on a full disk.
    FileBytes,
}

/// Runs `body` with the whole process held to `most` of the resource.
pub fn with_limit<T>(resource: Resource, most: libc::rlim_t, body: impl FnOnce() -> T) -> T {
    let resource = match resource {
        Resource::CoreBytes => libc::RLIMIT_CORE,
        Resource::Descriptors => libc::RLIMIT_NOFILE,
        Resource::FileBytes => {
            // SAFETY: ignoring a signal installs no handler. By default this one kills the writer.
            assert_ne!(unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) }, libc::SIG_ERR);
            libc::RLIMIT_FSIZE
        }
    };
    // SAFETY: the pointer is to a live `rlimit`, which the call only reads.
    let set = |limit: libc::rlimit| checked(unsafe { libc::setrlimit(resource, &limit) });
    let mut usual = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the pointer is to a live `rlimit` that nothing else refers to.
    checked(unsafe { libc::getrlimit(resource, &mut usual) });
    set(libc::rlimit { rlim_cur: most, ..usual });
    let outcome = body();
    set(usual);
    outcome
}

#[must_use = "only `join` tells whether the child's checks held"]
pub struct Forked(libc::pid_t);

/// Runs `body` in a forked child, on the child's copy of `inherited`. The parent gets its own back.
pub fn fork<T>(inherited: T, body: impl FnOnce(T)) -> (T, Forked) {
    // SAFETY: the child has this thread alone, and never returns into frames that expect others.
    // The C library keeps its allocator usable there. Any other lock that a vanished thread held
    // stays held, so the child can hang but not race, and the alarm ends a hang.
    let pid = checked(unsafe { libc::fork() });
    if pid != 0 {
        return (inherited, Forked(pid));
    }
    die_after(PATIENCE);
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| body(inherited)));
    // SAFETY: it takes no pointer, and runs none of the parent's exit handlers.
    unsafe { libc::_exit(outcome.is_err().into()) }
}

impl Forked {
    #[track_caller]
    pub fn join(self) {
        let mut status = 0;
        // SAFETY: the pointer is to a live integer that nothing else refers to.
        checked(unsafe { libc::waitpid(self.0, &mut status, 0) });
        let status = ExitStatus::from_raw(status);
        assert_ne!(status.signal(), Some(libc::SIGALRM), "the forked child hangs");
        assert!(status.success(), "the forked child ended with {status}");
    }
}

//! Reuses the stacks of loom's threads.
//!
//! Loom maps a stack for each thread of each execution, faults it in and unmaps it, which costs about
//! as much as the race itself. It has no setting for that, so `build.rs` has the linker send this
//! program's calls of `mmap` and `munmap` here.

#![expect(unsafe_code, reason = "it stands between loom and the C library")]

use std::ffi::{c_int, c_long, c_void};
use std::ptr;
use std::sync::Mutex;

const MAP_STACK: c_int = 0x20000;
const MAP_FAILED: usize = usize::MAX;

struct Stack {
    address: usize,
    length: usize,
    is_free: bool,
}

static STACKS: Mutex<Vec<Stack>> = Mutex::new(Vec::new());

unsafe extern "C" {
    fn __real_mmap(
        _: *mut c_void,
        _: usize,
        _: c_int,
        _: c_int,
        _: c_int,
        _: c_long,
    ) -> *mut c_void;
    fn __real_munmap(_: *mut c_void, _: usize) -> c_int;
}

/// A reused stack has its old contents, and the guard page that its next user would set anyway.
#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_mmap(
    hint: *mut c_void,
    length: usize,
    protection: c_int,
    flags: c_int,
    file: c_int,
    offset: c_long,
) -> *mut c_void {
    // SAFETY: these are the caller's own arguments.
    let map = || unsafe { __real_mmap(hint, length, protection, flags, file, offset) };
    if flags & MAP_STACK == 0 || !hint.is_null() {
        return map();
    }
    let mut stacks = STACKS.lock().unwrap();
    if let Some(stack) = stacks.iter_mut().find(|it| it.is_free && it.length == length) {
        stack.is_free = false;
        return ptr::with_exposed_provenance_mut(stack.address);
    }
    let mapped = map();
    if mapped.addr() != MAP_FAILED {
        stacks.push(Stack { address: mapped.expose_provenance(), length, is_free: false });
    }
    mapped
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_munmap(start: *mut c_void, length: usize) -> c_int {
    if let Some(stack) = STACKS.lock().unwrap().iter_mut().find(|it| it.address == start.addr()) {
        stack.is_free = true;
        return 0;
    }
    // SAFETY: these are the caller's own arguments.
    unsafe { __real_munmap(start, length) }
}

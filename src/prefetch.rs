//! Overlapping cache misses with other work.
//!
//! A lookup is a chain of misses, and is shortened by asking for several links at once. The memory that
//! keys and values own is scattered over the heap, and their types do not say where. So any word of an
//! entry that looks like an address is prefetched, which is harmless if it is not one.
//!
//! The invariant: only whole words inside the borrowed value are loaded, and only by assembly. So
//! Rust code never sees padding or a field that another thread is changing, and nothing is dereferenced.

#![allow(unsafe_code)]

/// Beyond these, a value is more likely to hold plain data than more pointers.
const MAX_WORDS: usize = 16;

const LINE_BYTES: usize = 64;
/// Asking for more at once only keeps the first from being used.
const MAX_BYTES: usize = 64 * LINE_BYTES;

/// Asks for the memory that `value` lies in.
#[inline]
pub(crate) fn prefetch<T: ?Sized>(value: &T) {
    prefetch_bytes(std::ptr::from_ref(value).addr(), size_of_val(value));
}

/// Asks for `bytes` from `address` on, which need not be valid.
#[inline]
pub(crate) fn prefetch_bytes(address: usize, bytes: usize) {
    let Some(last) = bytes.min(MAX_BYTES).checked_sub(1) else { return };
    for line in 0..last.div_ceil(LINE_BYTES) {
        prefetch_line(address.wrapping_add(line * LINE_BYTES));
    }
    prefetch_line(address.wrapping_add(last));
}

/// Asks for the memory that `value` owns.
#[inline]
pub(crate) fn prefetch_pointees<T>(value: &T) {
    if std::mem::needs_drop::<T>() && align_of::<T>() >= size_of::<usize>() {
        let first = std::ptr::from_ref(value).cast::<usize>();
        for word in 0..MAX_WORDS.min(size_of::<T>() / size_of::<usize>()) {
            // SAFETY: the word is within `value`, which is borrowed.
            unsafe { prefetch_pointee(first.wrapping_add(word)) };
        }
    }
}

#[cfg(all(target_arch = "x86_64", target_pointer_width = "64", not(miri)))]
#[inline]
fn prefetch_line(address: usize) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: every x86-64 has SSE, and a prefetch never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::without_provenance(address)) };
}

/// # Safety
///
/// `word` must point to eight bytes of one live allocation.
#[cfg(all(target_arch = "x86_64", target_pointer_width = "64", not(miri)))]
#[inline]
unsafe fn prefetch_pointee(word: *const usize) {
    // SAFETY: the load is valid by the caller's promise, and a prefetch never faults. Anything outside
    // 2^40..2^47 becomes the word's own address, since a search for an unmapped one is slow.
    unsafe {
        std::arch::asm!(
            "mov {address}, qword ptr [{word}]",
            "mov {top}, {address}",
            "shr {top}, 40",
            "dec {top}",
            "cmp {top}, 127",
            "cmovae {address}, {word}",
            "prefetcht0 [{address}]",
            "prefetcht0 [{address} + 64]",
            "prefetcht0 [{address} + 128]",
            word = in(reg) word,
            address = out(reg) _,
            top = out(reg) _,
            options(nostack, readonly),
        );
    }
}

#[cfg(not(all(target_arch = "x86_64", target_pointer_width = "64", not(miri))))]
unsafe fn prefetch_pointee(_: *const usize) {}

#[cfg(not(all(target_arch = "x86_64", target_pointer_width = "64", not(miri))))]
fn prefetch_line(_: usize) {}

//! Plays one scenario for `lv2bridge verify`, in the folder that it is started in.
//!
//! It defines the C library's allocator, so that plugins get their memory from [`heap`].

use std::ffi::{c_int, c_void};
use std::process::ExitCode;

use probe_host::trial::heap;

fn main() -> ExitCode {
    match probe_host::trial::serve() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn malloc(size: usize) -> *mut c_void {
    heap::allocate(heap::ALIGNMENT, size)
}

#[unsafe(no_mangle)]
extern "C" fn calloc(count: usize, size: usize) -> *mut c_void {
    heap::allocate_zeros(count, size)
}

#[unsafe(no_mangle)]
extern "C" fn memalign(alignment: usize, size: usize) -> *mut c_void {
    heap::allocate(alignment, size)
}

#[unsafe(no_mangle)]
extern "C" fn aligned_alloc(alignment: usize, size: usize) -> *mut c_void {
    heap::allocate(alignment, size)
}

#[unsafe(no_mangle)]
extern "C" fn posix_memalign(result: &mut *mut c_void, alignment: usize, size: usize) -> c_int {
    if !alignment.is_power_of_two() || alignment < size_of::<usize>() {
        return libc::EINVAL;
    }
    let block = heap::allocate(alignment, size);
    if block.is_null() {
        return libc::ENOMEM;
    }
    *result = block;
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn realloc(block: *mut c_void, size: usize) -> *mut c_void {
    // SAFETY: the caller keeps the rules of this function.
    unsafe { heap::resize(block, size) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free(block: *mut c_void) {
    // SAFETY: the caller keeps the rules of this function.
    unsafe { heap::release(block) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn malloc_usable_size(block: *mut c_void) -> usize {
    // SAFETY: the caller keeps the rules of this function.
    unsafe { heap::usable_size(block) }
}

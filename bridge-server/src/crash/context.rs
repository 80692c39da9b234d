//! What the current thread is doing: for which member, in which call, and who waits for it.
//!
//! Callbacks read it to find their way to the host, and signal handlers to say what failed.

use std::cell::Cell;
use std::ptr;

use shm_protocol::rpc::channel::Channel;
use shm_protocol::shm::ring::Ring;
use shm_protocol::shm::server_page::Place;

/// Where a host thread waits for this one.
#[derive(Clone, Copy)]
pub enum Route<'a> {
    /// None does.
    Nowhere,
    /// In a call on this channel.
    Channel(&'a Channel),
    /// In `run`. With `true` the host plays in real time.
    Ring(&'a Ring, bool),
}

thread_local! {
    static MEMBER: Cell<u32> = const { Cell::new(0) };
    static PLACE: Cell<Option<Place>> = const { Cell::new(None) };
    static ROUTE: Cell<*const Route<'static>> = const { Cell::new(ptr::null()) };
    static INHERITED_PRIORITY: Cell<u16> = const { Cell::new(0) };
    static THREAD: Cell<u32> = const { Cell::new(0) };
}

/// Puts back the member and the route from before [`enter`].
struct Outer(u32, *const Route<'static>);

impl Drop for Outer {
    #[inline(always)]
    fn drop(&mut self) {
        MEMBER.set(self.0);
        ROUTE.set(self.1);
    }
}

/// Runs `body` for `member`, with callbacks going by `route`.
#[inline(always)]
pub fn enter<T>(member: u32, route: Route, body: impl FnOnce() -> T) -> T {
    let outer = (
        MEMBER.replace(member),
        ROUTE.replace(ptr::from_ref(&route).cast()),
    );
    let _restore = Outer(outer.0, outer.1);
    body()
}

/// Runs `body`, which calls the plugin at `place`.
#[inline(always)]
pub fn at<T>(place: Place, body: impl FnOnce() -> T) -> T {
    let outer = PLACE.replace(Some(place));
    let result = body();
    PLACE.set(outer);
    result
}

/// Marks the thread, for all its life, as one that `member`'s plugin or editor started at `origin`.
pub fn belong_to(member: u32, origin: Option<Place>) {
    MEMBER.set(member);
    let in_editor = origin.filter(|&place| place == Place::Editor);
    PLACE.set(in_editor.or(Some(Place::OwnThread)));
}

/// The member, or zero.
pub fn member() -> u32 {
    MEMBER.get()
}

pub fn place() -> Option<Place> {
    PLACE.get()
}

pub fn with_route<T>(body: impl FnOnce(Route) -> T) -> T {
    // SAFETY: the pointer is set only while `enter` holds its target, further up this stack.
    body(
        unsafe { ROUTE.get().as_ref() }
            .copied()
            .unwrap_or(Route::Nowhere),
    )
}

/// The kernel's id of this thread.
#[inline(always)]
pub fn thread() -> u32 {
    if THREAD.get() == 0 {
        THREAD.set(nix::unistd::gettid().as_raw().unsigned_abs());
    }
    THREAD.get()
}

/// Sets the real-time priority that threads get which the plugin starts from this one.
#[inline(always)]
pub fn pass_on_priority(level: u16) {
    INHERITED_PRIORITY.set(level);
}

pub fn priority_to_pass_on() -> u16 {
    INHERITED_PRIORITY.get()
}

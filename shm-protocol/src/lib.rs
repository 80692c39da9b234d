//! Everything that the stub, the server and the command line must agree on.
//!
//! Stub and server talk in two ways. Calls that may be slow are messages on sockets ([`rpc`]). Blocks
//! cross in shared memory ([`shm`]). Both have one layout for every word size. What is stored on
//! disk is in [`formats`], and [`lv2`] and [`sys`] hold what both sides need of LV2 and of Linux.

pub mod formats;
pub mod lv2;
pub mod rpc;
pub mod shm;
pub mod sys;

mod compat;
#[doc(hidden)]
pub use compat::*;

/// A size as the link carries it. Sizes are bounded well below the point where this saturates.
#[inline(always)]
pub fn narrow(size: usize) -> u32 {
    u32::try_from(size).unwrap_or(u32::MAX)
}

/// Locks a mutex, also after a panic in another holder: neither side may pass a panic on.
#[inline(always)]
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Like [`lock`], but gives up if the mutex is held.
#[inline(always)]
pub fn try_lock<T>(mutex: &std::sync::Mutex<T>) -> Option<std::sync::MutexGuard<'_, T>> {
    match mutex.try_lock() {
        Ok(guard) => Some(guard),
        Err(std::sync::TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
        Err(std::sync::TryLockError::WouldBlock) => None,
    }
}

/// FNV-1a, which unlike Rust's own hash is the same in every build.
pub fn digest<'a>(bytes: impl IntoIterator<Item = &'a u8>) -> u64 {
    (bytes.into_iter()).fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
    })
}

/// A number rounded to a count. It saturates, and NaN gives zero.
#[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss)]
#[inline]
pub fn whole(number: f64) -> u32 {
    (number + 0.5) as u32
}

/// A number as the nearest `f32`.
#[expect(clippy::cast_possible_truncation)]
pub fn single(number: f64) -> f32 {
    number as f32
}

/// Defines an enum whose values are stored as codes in an atomic word, and have words for a report.
#[macro_export]
macro_rules! coded {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $code:literal, $text:literal;)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u8)]
        pub enum $name { $(#[doc = $text] $variant = $code,)* }

        impl $name {
            /// The value that was stored as this code, if any.
            pub fn from_code(code: u32) -> Option<Self> {
                match code { $($code => Some(Self::$variant),)* _ => None }
            }

            /// How a report words it.
            pub fn text(self) -> &'static str {
                match self { $(Self::$variant => $text,)* }
            }
        }
    };
}

/// The configuration of a property test with this many cases, which are the same in every run.
#[macro_export]
macro_rules! seeded {
    ($cases:expr) => {
        proptest::test_runner::Config {
            cases: $cases,
            rng_seed: proptest::test_runner::RngSeed::Fixed(2),
            failure_persistence: None,
            ..proptest::test_runner::Config::default()
        }
    };
}

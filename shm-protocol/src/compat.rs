//! The paths under which the first release offered its public items. Programs that use them keep
//! compiling. New code uses the modules that these point to.

pub use crate::formats::description;
pub use crate::formats::report;
pub use crate::lv2::abi;
pub use crate::lv2::atom;
pub use crate::lv2::options;
pub use crate::lv2::uris;
pub use crate::rpc::channel;
pub use crate::rpc::editor;
pub use crate::rpc::message;
pub use crate::rpc::status;
pub use crate::shm::block;
pub use crate::shm::handoff;
pub use crate::shm::layout;
pub use crate::shm::ring;
pub use crate::shm::server_page as board;
pub use crate::sys::fpu;
pub use crate::sys::futex;
pub use crate::sys::memory;
pub use crate::sys::process;

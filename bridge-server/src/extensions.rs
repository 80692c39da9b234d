//! LV2's extensions, one file each, named as in the stub.

pub mod inline_display;
pub mod midnam;
pub mod options;
pub mod programs;
pub mod state;
pub mod worker;

//! What is stored on disk, and so must stay readable in every later release.

pub mod description;
pub mod editor;
pub mod folders;
pub mod machine;
pub mod originals;
pub mod path_bytes;
pub mod report;
pub mod settings;
pub mod sharing;

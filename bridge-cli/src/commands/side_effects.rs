//! The output that the commands which change stubs have in common.

use crate::stub::Rebuilt;
use crate::terminal::{complain, say};
use crate::text::printable;

/// Tells what happened to a stub bundle besides what was asked.
pub fn report_side_effects(rebuilt: &Rebuilt) {
    for name in &rebuilt.orphans {
        say(format!(
            "Removed the stub of {}: its original is gone",
            printable(name)
        ));
    }
    for warning in &rebuilt.warnings {
        complain("warning", warning);
    }
}

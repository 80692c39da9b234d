//! Calls to a plugin's options interface.

use lv2_sys::LV2_Options_Interface;
use shm_protocol::formats::description::Interface;

use crate::options::{END, OptionArray, query};
use crate::urid::{self, Uri};
use crate::{Instance, Opt, owned_bytes};

impl Instance {
    /// Sets options and returns the plugin's status, or `None` if it has no such interface.
    pub fn set_options(&mut self, options: &[Opt]) -> Option<u32> {
        // SAFETY: the type is this interface's; `&mut self` keeps audio calls out.
        unsafe {
            let set = self
                .interface::<LV2_Options_Interface>(Interface::Options)?
                .set?;
            Some(set(self.handle(), OptionArray::new(options).as_ptr()))
        }
    }

    /// Reads an option of the instance or of a port. The error is the plugin's status, and `None`
    /// says that it has no such interface.
    pub fn get_option(
        &mut self,
        port: Option<u32>,
        key: &(impl Uri + ?Sized),
    ) -> Option<Result<Opt, u32>> {
        let mut array = [query(port, key.text()), END];
        // SAFETY: as in `set_options`. The plugin's value is valid until its next call.
        unsafe {
            let get = self
                .interface::<LV2_Options_Interface>(Interface::Options)?
                .get?;
            Some(match get(self.handle(), array.as_mut_ptr()) {
                0 => Ok(Opt {
                    port,
                    key: key.text().to_owned(),
                    kind: urid::unmap(array[0].type_).unwrap_or_default(),
                    value: owned_bytes(array[0].value, array[0].size as usize),
                }),
                status => Err(status),
            })
        }
    }
}

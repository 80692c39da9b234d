//! One instance with all its parts, and the threads on which its calls outside audio run.

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use shm_protocol::lv2::options::Array;
use shm_protocol::lv2::uris;
use shm_protocol::rpc::channel::Channel;
use shm_protocol::rpc::message::{Call, Caller, Load, Origin, Reply};
use shm_protocol::shm::server_page::Place;
use shm_protocol::sys::scheduling;
use shm_protocol::{lock, try_lock};

use crate::audio::Audio;
use crate::crash::context::{self, Route};
use crate::editor::Editors;
use crate::extensions::Extensions;
use crate::host::Host;
use crate::instance::{Instance, main_thread, upgrade};
use crate::server::slowness::Timer;
use crate::sys::startup;

/// Where a call has come from.
#[derive(Clone)]
pub struct Source {
    pub member: u32,
    pub caller: Caller,
    /// The channel on which the caller answers callbacks, if it does.
    pub channel: Option<Arc<Channel>>,
}

impl Source {
    /// Runs a call on this thread, as if that were the caller's.
    fn here<T>(&self, place: Place, call: impl FnOnce() -> T) -> T {
        let Caller {
            directory,
            locale,
            priority,
            ..
        } = &self.caller;
        if !directory.is_empty() {
            let _ = std::env::set_current_dir(OsStr::from_bytes(directory));
        }
        startup::set_locale(locale);
        let take = |level, inherited| {
            if priority.is_real_time() {
                scheduling::set_priority(level, libc::SCHED_OTHER);
                context::pass_on_priority(inherited);
            }
        };
        take(priority.level, priority.inherited);
        let route = self
            .channel
            .as_deref()
            .map_or(Route::Nowhere, Route::Channel);
        let result = context::enter(self.member, route, || context::at(place, call));
        take(0, 0);
        result
    }

    fn on_main_thread<T: Send + 'static>(
        &self,
        place: Place,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let source = self.clone();
        main_thread::run(place, move || source.here(place, call))
    }

    fn without_channel(&self) -> Self {
        Self {
            channel: None,
            ..self.clone()
        }
    }
}

pub struct Member {
    pub instance: Arc<Instance>,
    extensions: Arc<Extensions>,
    audio: Audio,
    editors: Editors,
    is_group: bool,
}

impl Member {
    pub fn load(
        source: &Source,
        host: &'static Host,
        mut load: Load,
        is_group: bool,
    ) -> Result<Arc<Self>, String> {
        let fpu = source.caller.fpu;
        source.on_main_thread(Place::Instantiate, move || {
            let timer = Timer::start(&load.plugin);
            startup::set_locale(&load.locale);
            let port_map = upgrade::follow(host, &mut load)?;
            let extensions = Arc::new(Extensions::new(host, &load));
            let options = Array::new(std::mem::take(&mut load.options));
            let features = extensions.features(host, &load.features, options);
            let worker = extensions.worker;
            let instance = Arc::new(
                Instance::load(host, load, port_map, features, fpu)
                    .inspect_err(|_| worker.clear())?,
            );
            if let Some(timer) = timer {
                timer.stop(&instance.description);
            }
            worker
                .start(&instance)
                .map_err(|error| format!("its worker does not start: {error}"))?;
            Ok(Arc::new(Self {
                instance,
                extensions,
                audio: Audio::default(),
                editors: Editors::default(),
                is_group,
            }))
        })
    }

    /// Makes a call on the thread that LV2's threading classes ask for, and when they allow it.
    pub fn answer(self: &Arc<Self>, source: &Source, call: Call, fd: Option<OwnedFd>) -> Reply {
        let (turns, place, fpu) = (&self.instance.turns, call.place(), source.caller.fpu);
        let on_main_thread = |source: &Source, call: Call, fd| {
            let member = Arc::clone(self);
            source.on_main_thread(call.place(), move || member.make(call, fd, fpu))
        };
        let activation = |is_active| {
            if is_active {
                Call::Activate
            } else {
                Call::Deactivate
            }
        };
        match call {
            Call::Work(_) => return source.here(place, || self.make(call, fd, fpu)),
            Call::Save(Origin::Bridge, _) => {
                let set_active = |is_active| {
                    drop(on_main_thread(
                        &source.without_channel(),
                        activation(is_active),
                        None,
                    ))
                };
                return turns.in_background(
                    || source.here(place, || self.make(call, fd, fpu)),
                    set_active,
                );
            }
            _ => {}
        }
        if place == Place::Render {
            // The stub may stop waiting for a picture, and would then answer no callback.
            let is_free = try_lock(&turns.calls).filter(|_| !turns.is_saving());
            return is_free.map_or(Reply::Done, |_only_call| {
                on_main_thread(&source.without_channel(), call, fd)
            });
        }
        let _only_call = lock(&turns.calls);
        match call {
            Call::Activate | Call::Deactivate if turns.put_off(place == Place::Activate) => {
                return Reply::Done;
            }
            Call::GetProgram(_)
            | Call::Midnam
            | Call::MidnamModel
            | Call::SetControls(_)
            | Call::OpenEditor => {}
            _ => turns.await_save(),
        }
        on_main_thread(source, call, fd)
    }

    fn make(&self, call: Call, fd: Option<OwnedFd>, fpu: u32) -> Reply {
        let (instance, extensions) = (&self.instance, &self.extensions);
        instance.float_mode.apply(fpu);
        let fd = fd.ok_or_else(|| io::Error::other("the server has too many open files"));
        let set_active = |is_active| {
            self.alone(|| {
                instance
                    .float_mode
                    .lasting(fpu, || instance.plugin.set_active(is_active))
            });
            Ok(Reply::Done)
        };
        let is_loading = matches!(call, Call::Restore(..) | Call::Activate);
        let timer = is_loading.then(|| Timer::start(&instance.description));
        let reply = match call {
            Call::Work(_) => return extensions.answer(instance, call),
            Call::Cleanup => return self.close(),
            Call::Configure(layout) => fd
                .and_then(|fd| {
                    self.audio
                        .configure(instance, extensions, layout, fd, self.is_group)
                })
                .map(Reply::Thread),
            Call::OpenEditor => fd
                .and_then(|fd| self.editors.admit(instance, extensions, fd))
                .map(|()| Reply::Done),
            Call::SetControls(values) => {
                self.audio.set_controls(&values);
                Ok(Reply::Done)
            }
            Call::Activate => set_active(true),
            Call::Deactivate => set_active(false),
            // The stub has let earlier blocks finish, so any that comes now is the host's own overlap.
            Call::Restore(..) if instance.description.supports(uris::THREAD_SAFE_RESTORE) => {
                Ok(extensions.answer(instance, call))
            }
            Call::Restore(..) | Call::SetOptions(_) | Call::SelectProgram(..) => {
                Ok(self.alone(|| extensions.answer(instance, call)))
            }
            _ => Ok(extensions.answer(instance, call)),
        };
        // What this call scheduled is done when it returns, so that the next block gets the response.
        extensions.worker.finish_queued(instance);
        if let Some(timer) = timer.flatten() {
            timer.stop(&instance.description);
        }
        reply.unwrap_or_else(|error| Reply::Refused(error.to_string()))
    }

    /// Runs a call of LV2's instantiation class, which no other call may overlap.
    fn alone<T>(&self, call: impl FnOnce() -> T) -> T {
        self.audio.between_blocks(|| {
            self.extensions.worker.finish(&self.instance);
            call()
        })
    }

    fn close(&self) -> Reply {
        let (buffers, instance) = (self.audio.stop(), Arc::clone(&self.instance));
        self.extensions.worker.clear();
        self.editors.dismiss(move || {
            instance.plugin.cleanup();
            drop(buffers);
        });
        Reply::Done
    }
}

//! A client of `org.freedesktop.Notifications` on the session bus.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use rustbus::connection::{Error, Timeout};
use rustbus::message_builder::MarshalledMessage;
use rustbus::wire::marshal::traits::Variant;
use rustbus::{MessageBuilder, MessageType, RpcConn, standard_messages};

const NAME: &str = "org.freedesktop.Notifications";
const OBJECT: &str = "/org/freedesktop/Notifications";
/// The bus may first have to start the daemon.
const PATIENCE: Timeout = Timeout::Duration(Duration::from_secs(10));
const ICON: &str = "dialog-warning";

/// What the user is shown. All of it is plain text.
pub struct Notification<'a> {
    pub title: &'a str,
    pub body: &'a str,
    /// The label of its button. One with a button stays until it is closed.
    pub button: Option<&'a str>,
    /// The id of one that it takes the place of.
    pub replaces: Option<u32>,
}

/// What the user did with a notification.
pub enum Response {
    Pressed,
    Dismissed,
}

/// The desktop's notification daemon.
pub struct Notifications {
    connection: RpcConn,
    has_markup: bool,
    has_buttons: bool,
}

fn method(name: &str) -> MarshalledMessage {
    let call = MessageBuilder::new().call(name).with_interface(NAME);
    call.on(OBJECT).at(NAME).build()
}

impl Notifications {
    pub fn connect() -> anyhow::Result<Self> {
        let mut daemon = Self {
            connection: RpcConn::session_conn(PATIENCE).context("cannot reach the session bus")?,
            has_markup: false,
            has_buttons: false,
        };
        let rule = format!("type='signal',sender='{NAME}',interface='{NAME}'");
        daemon.call(standard_messages::add_match(&rule))?;
        let answer = daemon.call(method("GetCapabilities"))?;
        let capabilities: Vec<&str> = answer.body.parser().get()?;
        daemon.has_markup = capabilities.contains(&"body-markup");
        daemon.has_buttons = capabilities.contains(&"actions");
        Ok(daemon)
    }

    fn call(&mut self, mut message: MarshalledMessage) -> anyhow::Result<MarshalledMessage> {
        let sent = self.connection.send_message(&mut message)?.write_all();
        let serial = sent.map_err(rustbus::connection::ll_conn::force_finish_on_error)?;
        let answer = self.connection.wait_response(serial, PATIENCE)?;
        if answer.typ == MessageType::Error {
            let name = answer.dynheader.error_name.unwrap_or_default();
            bail!("the desktop's notification daemon answered {name}");
        }
        Ok(answer)
    }

    /// Whether it can show a button.
    pub fn has_buttons(&self) -> bool {
        self.has_buttons
    }

    /// Shows a notification, and gives its id.
    pub fn show(&mut self, notification: &Notification) -> anyhow::Result<u32> {
        // The specification allows markup in the body only.
        let body = match self.has_markup {
            true => (notification.body.replace('&', "&amp;"))
                .replace('<', "&lt;")
                .replace('>', "&gt;"),
            false => notification.body.to_owned(),
        };
        let (actions, expiry) = match notification.button {
            Some(label) => (vec!["restart", label], 0_i32),
            None => (Vec::new(), -1),
        };
        let mut message = method("Notify");
        let replaces = notification.replaces.unwrap_or(0);
        (message.body).push_param5(
            "lv2bridge",
            replaces,
            ICON,
            notification.title,
            body.as_str(),
        )?;
        (message.body).push_param3(actions, HashMap::<&str, Variant<u8>>::new(), expiry)?;
        Ok(self.call(message)?.body.parser().get()?)
    }

    /// Waits at most for `limit` until the user does something with this notification.
    pub fn await_response(&mut self, id: u32, limit: Duration) -> anyhow::Result<Option<Response>> {
        let start = Instant::now();
        while let Some(left) = limit.checked_sub(start.elapsed()) {
            let signal = match self.connection.wait_signal(Timeout::Duration(left)) {
                Err(Error::TimedOut) => break,
                signal => signal?,
            };
            if signal.body.parser().get() == Ok(id) {
                match signal.dynheader.member.as_deref() {
                    Some("ActionInvoked") => return Ok(Some(Response::Pressed)),
                    Some("NotificationClosed") => return Ok(Some(Response::Dismissed)),
                    _ => {}
                }
            }
        }
        Ok(None)
    }

    /// Takes a notification off the screen.
    pub fn close(&mut self, id: u32) -> anyhow::Result<()> {
        let mut message = method("CloseNotification");
        message.body.push_param(id)?;
        self.call(message).map(drop)
    }
}

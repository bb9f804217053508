//! What ends a mount: an unmount, a signal, or the end of the command that it was made for.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::process::{Child, Command};
use std::sync::mpsc::{Receiver, Sender, channel};

use crate::error::{Error, Result};
use crate::model::NodeId;
use crate::sys::mount::{self, Signal};

pub(super) enum MountEvent {
    Signal(Signal),
    Unmounted,
    /// The kernel's cache of this file may have bytes that were not stored.
    StaleCache(NodeId),
}

pub struct Supervisor {
    pub(super) sender: Sender<MountEvent>,
    pub(super) events: Receiver<MountEvent>,
    on_mounted: Box<dyn Fn()>,
    command: Option<Command>,
    child: Option<Child>,
}

impl Supervisor {
    /// Takes over the program's signals. With a `command`, the mount lasts as long as that runs.
    /// Without one, `on_mounted` tells the user that the mount is ready.
    pub fn new(command: Option<Command>, on_mounted: impl Fn() + 'static) -> io::Result<Self> {
        let (sender, events) = channel();
        let signals = sender.clone();
        mount::on_signal(move |signal| {
            let _ = signals.send(MountEvent::Signal(signal));
        })?;
        Ok(Self { sender, events, on_mounted: Box::new(on_mounted), command, child: None })
    }

    /// The mount is being served.
    pub(super) fn start(&mut self) -> Result<()> {
        let Some(command) = &mut self.command else {
            (self.on_mounted)();
            return Ok(());
        };
        let child = command.spawn();
        let program = Path::new(command.get_program());
        self.child = Some(child.map_err(|cause| Error::io("run", program, &cause))?);
        Ok(())
    }

    /// Returns whether the mount should end. A command gets the signal instead, and keeps its
    /// mount while it cleans up.
    pub(super) fn handle(&mut self, signal: Signal) -> bool {
        let Some(child) = &mut self.child else { return signal != Signal::ChildEnded };
        if !matches!(child.try_wait(), Ok(None)) {
            return true;
        }
        // A terminal sends Ctrl-C to the command too, and a second one could cut its cleanup short.
        let has_it = signal == Signal::Interrupt && io::stderr().is_terminal();
        if signal != Signal::ChildEnded && !has_it {
            let _ = mount::send(signal, child);
        }
        false
    }

    /// Waits for the command, if one was started, and returns its exit status.
    pub fn wait(mut self) -> Option<u8> {
        loop {
            if let Some(status) = self.child.as_mut()?.try_wait().ok()? {
                return Some(mount::shell_status(status));
            }
            if let MountEvent::Signal(signal) = self.events.recv().ok()? {
                self.handle(signal);
            }
        }
    }
}

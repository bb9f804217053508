//! A file's bytes, or a part of an image, as a stream. Also its time in the host's form.

use std::io;
use std::time::{Duration, SystemTime};

use crate::device::{Device, Span};
use crate::error::Result;
use crate::format::Analysis;
use crate::model::{Kind, Node, NodeId, Recovery, Time};

/// Fails only if the image shrinks or is unplugged. Bad sectors read as zeros: see
/// [`Analysis::missing_bytes`].
pub struct ContentStream<'a> {
    device: &'a dyn Device,
    /// What is still to come, last first. No offset stands for a hole.
    places: Vec<(Option<u64>, u64)>,
}

impl<'a> ContentStream<'a> {
    /// As much of `wanted` as the node has.
    pub fn of_node(analysis: &'a Analysis, node: NodeId, wanted: Span) -> Self {
        let mut places = analysis.volume.locate_content(node, wanted);
        places.reverse();
        Self { device: analysis.device.as_ref(), places }
    }

    pub fn whole(analysis: &'a Analysis, node: NodeId) -> Self {
        Self::of_node(analysis, node, Span::new(0, u64::MAX))
    }

    /// As much of `wanted` as the device has.
    pub fn of_device(device: &'a dyn Device, wanted: Span) -> Self {
        let present = Span::between(wanted.start, wanted.end().min(device.len()));
        Self { device, places: vec![(Some(present.start), present.len)] }
    }

    /// The next bytes: as many as `buffer` holds, and none at the end.
    pub fn next_into<'b>(&mut self, buffer: &'b mut [u8]) -> Result<&'b [u8]> {
        let mut done = 0;
        while done < buffer.len()
            && let Some((offset, len)) = self.places.pop()
        {
            let step = len.min((buffer.len() - done) as u64);
            let part = &mut buffer[done..][..step as usize];
            match offset {
                Some(offset) => self.device.read(offset, part),
                None => part.fill(0),
            }
            done += part.len();
            if step < len {
                self.places.push((offset.map(|offset| offset + step), len - step));
            }
        }
        if done > 0 {
            self.device.require_present()?;
        }
        Ok(&buffer[..done])
    }
}

impl io::Read for ContentStream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.next_into(buffer).map(<[u8]>::len).map_err(io::Error::other)
    }
}

/// Why there is nothing to copy, if that is so.
pub fn why_left_out(node: &Node) -> Option<&'static str> {
    match (node.kind, node.recovery()) {
        (Kind::Device, _) => Some("it is a device, which has no content"),
        (Kind::File, Some(Recovery::Gone)) => {
            Some("it was deleted, and its content was overwritten")
        }
        _ => None,
    }
}

pub fn system_time(time: Time) -> SystemTime {
    let seconds = time.unix();
    let distance = Duration::from_secs(seconds.unsigned_abs());
    if seconds < 0 {
        return SystemTime::UNIX_EPOCH - distance;
    }
    SystemTime::UNIX_EPOCH + distance + Duration::from_millis(u64::from(time.hundredths()) * 10)
}

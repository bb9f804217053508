//! What a part of an image seems to hold: a volume of ours, something foreign, or neither.

use super::foreign::{self, Foreign};
use crate::device::{Device, Shared, Span, Window};
use crate::format::{self, Format, Likelihood};

#[derive(Clone, Copy)]
pub enum Detected {
    Ours(&'static Format, Likelihood),
    Foreign(Foreign),
    Unknown,
}

impl Detected {
    pub fn of(device: &dyn Device) -> Self {
        if let Some(foreign) = foreign::passing_for_fat(device) {
            return Self::Foreign(foreign);
        }
        let detected = format::detect(device);
        if let Some((format, Likelihood::Sure)) = detected {
            return Self::Ours(format, Likelihood::Sure);
        }
        // What seems a damaged volume of ours may be the remains of one that was formatted over.
        if let Some(foreign) =
            foreign::in_first_sector(device).or_else(|| foreign::further_in(device))
        {
            return Self::Foreign(foreign);
        }
        detected.map_or(Self::Unknown, |(format, likelihood)| Self::Ours(format, likelihood))
    }

    pub fn at(image: &Shared, span: Span) -> Self {
        if span.start >= image.len() {
            return Self::Unknown;
        }
        Self::of(Window::onto(image, span).as_ref())
    }

    /// A volume of ours with a sound header.
    pub fn is_sure(self) -> bool {
        matches!(self, Self::Ours(_, Likelihood::Sure))
    }

    pub fn is_ours(self) -> bool {
        matches!(self, Self::Ours(..))
    }
}

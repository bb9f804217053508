//! The names of the views.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tab {
    Files,
    Hex,
    Map,
    Findings,
    Volume,
    /// The writes of a log, or else the last change to the image.
    Timeline,
}

impl Tab {
    pub const ALL: [Self; 6] =
        [Self::Files, Self::Hex, Self::Map, Self::Findings, Self::Volume, Self::Timeline];
    pub const ALWAYS: [Self; 5] = [Self::Files, Self::Hex, Self::Map, Self::Findings, Self::Volume];

    pub fn title(self) -> &'static str {
        ["Files", "Hex", "Map", "Findings", "Volume", "Timeline"][self as usize]
    }
}

//! The names of the five views.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tab {
    Files,
    Hex,
    Map,
    Findings,
    Volume,
}

impl Tab {
    pub const ALL: [Self; 5] = [Self::Files, Self::Hex, Self::Map, Self::Findings, Self::Volume];

    pub fn title(self) -> &'static str {
        ["Files", "Hex", "Map", "Findings", "Volume"][self as usize]
    }
}

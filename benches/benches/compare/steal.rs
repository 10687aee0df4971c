//! Steal time: how long a virtual machine had work for a core that its host gave to others.

use fibrant_bench::figure::{Figures, Heading};

/// The ticks of all cores since boot.
pub struct Ticks {
    busy: u64,
    stolen: u64,
}

impl Ticks {
    /// `None` on any system but Linux.
    pub fn now() -> Option<Self> {
        let stat = std::fs::read_to_string("/proc/stat").ok()?;
        let fields = stat.lines().next()?.split_whitespace().skip(1).take(8);
        let ticks: Vec<u64> = fields.map(|field| field.parse().ok()).collect::<Option<_>>()?;
        let [user, nice, system, _idle, _io_wait, irq, soft_irq, stolen] = ticks.try_into().ok()?;
        Some(Self { busy: user + nice + system + irq + soft_irq, stolen })
    }

    /// Adds the share that has been stolen since these were read.
    pub fn record_since(self, figures: &mut Figures) {
        let Some(now) = Self::now() else { return };
        let (busy, stolen) = (now.busy - self.busy, now.stolen - self.stolen);
        let share = stolen as f64 / (busy + stolen).max(1) as f64;
        figures.add(
            Heading("steal", "during a run"),
            "steal time",
            "ratio to CPU time wanted",
            share,
        );
    }
}

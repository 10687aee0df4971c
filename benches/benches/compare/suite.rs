//! Timing contenders in turn, and turning the times into figures.

use std::time::{Duration, Instant};

use fibrant_bench::figure::{Figures, Heading, median};
use fibrant_bench::filter::Filter;
use rustix::time::{ClockId, clock_gettime};

const SAMPLES: usize = 7;
/// Shorter work is repeated within a sample.
const SHORTEST_SAMPLE: Duration = Duration::from_millis(25);
const UNIT: &str = "ns per operation (CPU)";

/// A name, and work that gives the number of operations that it did.
pub type Contender<'a> = (&'static str, &'a dyn Fn() -> u64);

/// A name, and a way to take one sample.
pub type Sampler<'a> = (&'static str, &'a dyn Fn() -> Timing);

/// Nanoseconds for one operation.
#[derive(Clone, Copy)]
pub struct Timing {
    pub wall: f64,
    /// Of all threads together.
    pub cpu: f64,
}

/// The timings of one row, by contender.
pub struct Timings(pub Vec<(&'static str, Timing)>);

impl Timings {
    /// Those of `names` that were timed, in that order.
    pub fn only(&self, names: &[&str]) -> Self {
        let find = |name: &&str| self.0.iter().find(|timing| timing.0 == *name).copied();
        Self(names.iter().filter_map(find).collect())
    }
}

pub struct Suite {
    pub filter: Filter,
    pub figures: Figures,
}

/// The CPU time of the whole process so far.
pub fn cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().expect("CPU time is not negative")
}

pub fn sample(work: impl Fn() -> u64) -> Timing {
    let (start, cpu_before, mut operations) = (Instant::now(), cpu_time(), 0);
    while start.elapsed() < SHORTEST_SAMPLE {
        operations += work();
    }
    let each = |time: Duration| time.as_nanos() as f64 / operations as f64;
    Timing { wall: each(start.elapsed()), cpu: each(cpu_time() - cpu_before) }
}

impl Suite {
    /// Whether the filter wants this row. If so, says that it is being measured.
    pub fn begin(&self, group: &str, row: &str) -> bool {
        let is_wanted = self.filter.wants(group, row);
        if is_wanted {
            eprintln!("{group}/{row}");
        }
        is_wanted
    }

    pub fn time(&self, group: &str, row: &str, contenders: &[Contender<'_>]) -> Option<Timings> {
        let owned: Vec<_> =
            contenders.iter().map(|&(name, work)| (name, move || sample(work))).collect();
        let samplers: Vec<Sampler<'_>> =
            owned.iter().map(|(name, take)| (*name, take as _)).collect();
        self.take_turns(group, row, &samplers)
    }

    /// The contenders take turns, so that a slow spell of the machine falls on all of them.
    pub fn take_turns(
        &self,
        group: &str,
        row: &str,
        contenders: &[Sampler<'_>],
    ) -> Option<Timings> {
        if !self.begin(group, row) {
            return None;
        }
        let round = || contenders.iter().map(|(_, take)| take()).collect::<Vec<_>>();
        let _warm_up = round();
        let rounds: Vec<_> = std::iter::repeat_with(round).take(SAMPLES).collect();
        let medians = contenders.iter().enumerate().map(|(index, (name, _))| {
            let wall = median(rounds.iter().map(|round| round[index].wall))?;
            let cpu = median(rounds.iter().map(|round| round[index].cpu))?;
            Some((*name, Timing { wall, cpu }))
        });
        medians.collect::<Option<_>>().map(Timings)
    }

    /// Adds a row, with the ratios of the fastest of `rivals` to the first contender.
    pub fn record(&mut self, table: &str, row: &str, timings: &Timings, rivals: &[&str]) {
        let heading = Heading(table, UNIT);
        for (name, timing) in &timings.0 {
            self.figures.add(heading, row, name, timing.wall).cpu = Some(timing.cpu);
        }
        let rivals = timings.only(rivals).0.into_iter().map(|(_, timing)| timing);
        if let Some(best) = rivals.min_by(|a, b| a.wall.total_cmp(&b.wall)) {
            let ours = timings.0[0].1;
            self.figures.add(heading, row, "ratio", best.wall / ours.wall);
            self.figures.add(heading, row, "CPU ratio", best.cpu / ours.cpu);
        }
    }

    pub fn compare(
        &mut self,
        table: &str,
        row: &str,
        contenders: &[Contender<'_>],
        rivals: &[&str],
    ) {
        if let Some(timings) = self.time(table, row, contenders) {
            self.record(table, row, &timings, rivals);
        }
    }

    /// Adds a row with the geometric mean of each ratio. The two sizes of `spawn` count as one workload.
    pub fn add_mean(&mut self, table: &str) {
        for column in ["ratio", "CPU ratio"] {
            let (mut logs, mut weights) = (0.0, 0.0);
            for figure in self.figures.0.iter().filter(|f| f.table == table && f.column == column) {
                let weight = if figure.row.starts_with("spawn") { 0.5 } else { 1.0 };
                logs += weight * figure.value.ln();
                weights += weight;
            }
            if weights > 0.0 {
                let mean = f64::exp(logs / weights);
                self.figures.add(Heading(table, UNIT), "geometric mean", column, mean);
            }
        }
    }
}

//! A dump as a wait-for graph.

use std::collections::{HashMap, HashSet};
use std::fmt::{self, Write};

use super::{Dump, FiberInfo, WaitKind};
use crate::cause::FiberId;

impl Dump {
    /// The wait-for graph in Graphviz's DOT language, to draw with `dot -Tsvg`.
    ///
    /// Solid arrows lead from a fiber to what it waits on, and from a lock to its holder. Dashed ones
    /// lead from a parent to its other children.
    ///
    /// ```
    /// use fibrant::{Effect, testing::TestRuntime};
    ///
    /// let dump =
    ///     TestRuntime::new(0).try_block_on(Effect::<()>::never().named("stuck")).unwrap_err();
    /// let dot = dump.to_graphviz();
    /// assert!(dot.starts_with("digraph") && dot.contains("stuck"));
    /// ```
    pub fn to_graphviz(&self) -> String {
        let mut dot = String::from("digraph fibers {\n  node [shape=box];\n");
        let by_id = self.0.iter().map(|fiber| (fiber.id, fiber)).collect();
        let mut resources = HashSet::new();
        for fiber in &self.0 {
            write_fiber(&mut dot, fiber, &by_id, &mut resources)
                .expect("writing to a string cannot fail");
        }
        dot + "}\n"
    }
}

fn write_fiber(
    dot: &mut String,
    fiber: &FiberInfo,
    by_id: &HashMap<FiberId, &FiberInfo>,
    resources: &mut HashSet<usize>,
) -> fmt::Result {
    let id = fiber.id;
    writeln!(dot, "  \"{id}\" [label=\"{}\"];", escape(&fiber.to_string()))?;
    if let Some(parent) = fiber.parent.and_then(|parent| by_id.get(&parent)) {
        let style = if parent.awaits_branch(fiber) { "" } else { " [style=dashed]" };
        writeln!(dot, "  \"{}\" -> \"{id}\"{style};", parent.id)?;
    }
    let Some(wait) = &fiber.waiting_on else { return Ok(()) };
    // A fiber of another runtime may print the same number as one of this.
    let awaited = wait.fiber.map(|awaited| {
        format!("{awaited}{}", if by_id.contains_key(&awaited) { "" } else { " (elsewhere)" })
    });
    let Some(resource) = wait.resource else {
        return awaited.map_or(Ok(()), |awaited| writeln!(dot, "  \"{id}\" -> \"{awaited}\";"));
    };
    writeln!(dot, "  \"{id}\" -> \"[{resource}]\";")?;
    if resources.insert(resource) {
        let noun = match wait.kind {
            WaitKind::Send | WaitKind::Receive => "a channel".to_owned(),
            kind => kind.to_string(),
        };
        writeln!(dot, "  \"[{resource}]\" [shape=ellipse, label=\"{noun} [{resource}]\"];")?;
        if let Some(holder) = awaited {
            writeln!(dot, "  \"[{resource}]\" -> \"{holder}\" [label=\"held by\"];")?;
        }
    }
    Ok(())
}

fn escape(text: &str) -> String {
    text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}

//! A dump as a wait-for graph.

use std::collections::HashSet;
use std::fmt::{self, Write};

use super::{Dump, FiberInfo, WaitKind};

impl Dump {
    /// The wait-for graph in Graphviz's DOT language, to draw with `dot -Tsvg`.
    ///
    /// Solid arrows lead from a fiber to what it waits on, and from a lock to its holder. Dashed ones
    /// lead from parent to child.
    pub fn to_graphviz(&self) -> String {
        let mut dot = String::from("digraph fibers {\n  node [shape=box];\n");
        let mut resources = HashSet::new();
        for fiber in &self.0 {
            write_fiber(&mut dot, fiber, &mut resources).expect("writing to a string cannot fail");
        }
        dot + "}\n"
    }
}

fn write_fiber(dot: &mut String, fiber: &FiberInfo, resources: &mut HashSet<usize>) -> fmt::Result {
    let id = fiber.id;
    writeln!(dot, "  \"{id}\" [label=\"{}\"];", escape(&fiber.to_string()))?;
    if let Some(parent) = fiber.parent {
        writeln!(dot, "  \"{parent}\" -> \"{id}\" [style=dashed];")?;
    }
    let Some(wait) = &fiber.waiting_on else { return Ok(()) };
    let Some(resource) = wait.resource else {
        return wait.fiber.map_or(Ok(()), |awaited| writeln!(dot, "  \"{id}\" -> \"{awaited}\";"));
    };
    writeln!(dot, "  \"{id}\" -> \"[{resource}]\";")?;
    if resources.insert(resource) {
        let noun = match wait.kind {
            WaitKind::Send | WaitKind::Receive => "a channel".to_owned(),
            kind => kind.to_string(),
        };
        writeln!(dot, "  \"[{resource}]\" [shape=ellipse, label=\"{noun} [{resource}]\"];")?;
        if let Some(holder) = wait.fiber {
            writeln!(dot, "  \"[{resource}]\" -> \"{holder}\" [label=\"held by\"];")?;
        }
    }
    Ok(())
}

fn escape(text: &str) -> String {
    text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}

//! Reads a module's directives. NVRTC gives each directive, label and instruction its own line.

use super::decode::Scope;
use super::kernel::{Initial, Kernel};
use super::shared;

/// A line without its comment and its last semicolon or comma, and its number.
type Line<'a> = (usize, &'a str);

/// The kernels of a module, or the first line that is not understood.
pub fn parse(text: &str) -> Result<Vec<Kernel>, String> {
    let mut lines = (1..)
        .zip(text.lines().map(trim))
        .filter(|(_, text)| !text.is_empty());
    let mut kernels = Vec::new();
    while let Some(line) = lines.next() {
        match words(line)[..] {
            [".version", "8.0"] | [".target", "sm_70"] | [".address_size", "64"] => {}
            // NVRTC declares every `constexpr`. An instruction that used one would be refused.
            [".global", ..] => {}
            [".visible", ".entry", name] => {
                let body: Vec<Line> = lines
                    .by_ref()
                    .take_while(|(_, text)| *text != "}")
                    .collect();
                kernels.push(parse_kernel(name.trim_end_matches('('), &body)?);
            }
            _ => return Err(not_understood(line)),
        }
    }
    Ok(kernels)
}

fn parse_kernel(name: &str, body: &[Line]) -> Result<Kernel, String> {
    let mut kernel = Kernel {
        name: name.into(),
        ..Kernel::default()
    };
    let mut scope = Scope::default();
    let mut code = Vec::new();
    for &line in body {
        let (_, text) = line;
        if let Some(label) = text.strip_suffix(':') {
            scope.define_label(label, code.len());
        } else if text.starts_with(['.', ')', '{']) {
            declare(line, &mut kernel, &mut scope).ok_or_else(|| not_understood(line))?;
        } else {
            code.push(line);
        }
    }
    // Only now are all labels known.
    for (number, text) in code {
        let instruction = scope.decode(number, text);
        kernel
            .instructions
            .push(instruction.ok_or_else(|| not_understood((number, text)))?);
    }
    kernel.registers = scope.into_registers();
    Ok(kernel)
}

fn declare<'a>(line: Line<'a>, kernel: &mut Kernel, scope: &mut Scope<'a>) -> Option<()> {
    match words(line)[..] {
        [".param", kind @ (".u32" | ".u64"), name] => {
            scope.define(name, Initial::Parameter(kernel.parameter_sizes.len()));
            kernel
                .parameter_sizes
                .push(if kind == ".u32" { 4 } else { 8 });
        }
        [".maxntid", threads, "1,", "1"] => {
            kernel.threads = threads.strip_suffix(',')?.parse().ok()?;
        }
        [".shared", ".align", alignment, ".b8", array] => {
            let (name, size) = array.strip_suffix(']')?.split_once('[')?;
            let address =
                shared::address_of(kernel.shared_variables.len(), alignment.parse().ok()?);
            scope.define(name, Initial::Constant(address));
            kernel
                .shared_variables
                .push(address..address + size.parse::<u64>().ok()?);
        }
        // `ptxas` checks the types of registers, and a pragma changes no result.
        [".reg", ..] | [".pragma", ..] | [")"] | ["{"] => {}
        _ => return None,
    }
    Some(())
}

fn trim(line: &str) -> &str {
    let code = line.split_once("//").map_or(line, |(code, _)| code);
    code.trim().trim_end_matches([';', ','])
}

fn words<'a>((_, text): Line<'a>) -> Vec<&'a str> {
    text.split_whitespace().collect()
}

fn not_understood((number, text): Line) -> String {
    format!("line {number} is not understood: {text}")
}

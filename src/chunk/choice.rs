//! What the algorithms and the devices share, as choices on the command line.

/// Prints a choice as the command line spells it.
pub(super) fn write_choice(
    choice: &impl clap::ValueEnum,
    f: &mut std::fmt::Formatter,
) -> std::fmt::Result {
    let value = choice.to_possible_value().ok_or(std::fmt::Error)?;
    f.pad(value.get_name())
}

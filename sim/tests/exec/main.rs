//! `brownout-sim exec`, run on real programs.

#![cfg(all(feature = "cli", target_os = "linux"))]

mod acknowledgements;
mod attributes;
mod causes;
mod checkers;
mod demo;
mod directories;
mod durability;
mod files;
mod injection;
mod known_causes;
mod library;
mod linux_rules;
mod mappings;
mod missing_syncs;
mod processes;
mod readers;
mod refusals;
mod refused_interfaces;
mod sandbox;
mod saved_cases;
mod servers;
mod source_lines;
mod system_calls;
mod unnoticed;
mod working_directory;

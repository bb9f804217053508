#![no_main]

dufs_tools_fuzz::target!();

// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.28;

import {ERC20} from "@openzeppelin/contracts/token/ERC20/ERC20.sol";

/// A token for tests. Its whole supply is made once, so storage can mint none.
contract Safebux is ERC20 {
    constructor(uint256 supply) ERC20("Test Safebux", "SBX") {
        _mint(msg.sender, supply);
    }
}

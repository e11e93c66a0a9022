// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.28;

import {IERC20} from "@openzeppelin/contracts/token/ERC20/IERC20.sol";
import {SafeERC20} from "@openzeppelin/contracts/token/ERC20/utils/SafeERC20.sol";
import {ECDSA} from "@openzeppelin/contracts/utils/cryptography/ECDSA.sol";
import {EIP712} from "@openzeppelin/contracts/utils/cryptography/EIP712.sol";
import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";

/// Pays OpenClaiming claims from their payers' allowances. It holds no tokens, and has no owner.
///
/// It takes one token, and a line other than 0 pays only the address that numbers it. So a line's `spent` is
/// what its recipient was paid, and a payer cannot use up a claim by paying itself.
contract PaymentRail is EIP712 {
    using SafeERC20 for IERC20;

    /// Zero in `max`, `nbf` or `exp` is no bound.
    struct Payment {
        address payer;
        address token;
        bytes32 recipientsHash;
        uint256 max;
        uint256 line;
        uint256 nbf;
        uint256 exp;
        address rail;
    }

    struct Line {
        uint256 spent;
        bool closed;
    }

    bytes32 private constant PAYMENT_TYPE = keccak256(
        "Payment(address payer,address token,bytes32 recipientsHash,uint256 max,uint256 line,uint256 nbf,uint256 exp,address contract)"
    );
    uint256 private constant WHOLE = 10_000;

    IERC20 public immutable token;
    /// Who gets the fees.
    address public immutable treasury;
    /// Taken from what a recipient gets, in hundredths of a percent.
    uint256 public immutable fee;

    mapping(address payer => mapping(uint256 line => Line)) private _lines;

    event Paid(address indexed payer, address indexed recipient, uint256 line, uint256 amount, uint256 fee);
    event Closed(address indexed payer, uint256 line);

    error BadFee();
    error HooksUnsupported();
    error NotARecipient();
    error NotAvailable();
    error NotClosable();
    error NotSignedByPayer();
    error OutOfTime();
    error WrongContract();
    error WrongLine();
    error WrongToken();

    constructor(IERC20 token_, address treasury_, uint256 fee_) EIP712("OpenClaiming", "1") {
        require(fee_ < WHOLE && treasury_ != address(0), BadFee());
        (token, treasury, fee) = (token_, treasury_, fee_);
    }

    /// Anyone may call it, because only a recipient that the payer named can gain.
    function paymentsExecute(
        Payment calldata p,
        address[] calldata recipients,
        bytes calldata sig,
        address recipient,
        uint256 amount,
        address hook
    ) external {
        require(hook == address(0), HooksUnsupported());
        _check(p, sig);
        require(keccak256(abi.encode(recipients)) == p.recipientsHash && _has(recipients, recipient), NotARecipient());
        require(p.line == 0 || p.line == uint160(recipient), WrongLine());
        require(amount > 0 && amount <= lineAvailable(p.payer, p.line, p.max), NotAvailable());
        _pay(p, recipient, amount);
    }

    /// Voids a line's unsettled claims, for good.
    function lineClose(address payer, uint256 line) external {
        require(msg.sender == payer && line != 0, NotClosable());
        _lines[payer][line].closed = true;
        emit Closed(payer, line);
    }

    /// No line has a ceiling of its own here, so `max` is always zero.
    function lines(address payer, uint256 line)
        external
        view
        returns (uint256 max, uint256 spent, bool open, bool closed)
    {
        Line storage state = _lines[payer][line];
        return (0, state.spent, line == 0 || (state.spent > 0 && !state.closed), state.closed);
    }

    /// What a claim with this maximum can still draw.
    function lineAvailable(address payer, uint256 line, uint256 claimMax) public view returns (uint256) {
        Line storage state = _lines[payer][line];
        return state.closed ? 0 : Math.saturatingSub(claimMax == 0 ? type(uint256).max : claimMax, state.spent);
    }

    function _check(Payment calldata p, bytes calldata sig) private view {
        require(p.rail == address(this), WrongContract());
        require(p.token == address(token), WrongToken());
        require(block.timestamp >= p.nbf && (p.exp == 0 || block.timestamp <= p.exp), OutOfTime());
        bytes32 digest = _hashTypedDataV4(keccak256(abi.encode(PAYMENT_TYPE, p)));
        require(ECDSA.recoverCalldata(digest, sig) == p.payer, NotSignedByPayer());
    }

    function _pay(Payment calldata p, address recipient, uint256 amount) private {
        _lines[p.payer][p.line].spent += amount;
        uint256 cut = Math.mulDiv(amount, fee, WHOLE);
        emit Paid(p.payer, recipient, p.line, amount, cut);
        token.safeTransferFrom(p.payer, recipient, amount - cut);
        if (cut > 0) token.safeTransferFrom(p.payer, treasury, cut);
    }

    function _has(address[] calldata all, address one) private pure returns (bool) {
        for (uint256 i = 0; i < all.length; i++) {
            if (all[i] == one) return true;
        }
        return false;
    }
}

function [u, m] = program_step(file, y, m)
% One step of a traced controller, from file = load('export.mat') and the column y of measurements.
% Leave m out at the first step, and pass it on from then.
inputs = size(file.R, 1);
if nargin < 3
    m = zeros(size(file.step_result, 1) - inputs, 1);
end
z = [y; m];
for s = 1:numel(file.step_stages)
    stage = file.step_stages{s};
    % A row for each register, and a column for each link or node.
    count = size(stage.fixed, 2);
    registers = [reshape(full(stage.reads * z), [], count); stage.fixed];
    for k = 1:size(stage.operations, 1)
        operands = stage.operations{k, 2};
        values = cellfun(@(rows) registers(rows(:), :), operands, 'UniformOutput', false);
        registers = [registers; apply(stage.operations{k, 1}, size(operands{1}, 1), values{:})];
    end
    z = [z; reshape(registers(stage.results, :), [], 1)];
end
result = full(file.step_result * z);
u = result(1:inputs);
m = result(inputs + 1:end);
if isfield(file, 'actuator_limit')
    u = min(max(u, -file.actuator_limit), file.actuator_limit);
else
    u = min(max(u, file.actuator_min), file.actuator_max);
end
end

function y = apply(name, terms, a, b, c)
switch name
    case 'dot', y = reshape(sum(reshape(a .* b, terms, []), 1), [], size(a, 2));
    case 'add', y = a + b;
    case 'sub', y = a - b;
    case 'mul', y = a .* b;
    case 'div', y = a ./ b;
    case 'maximum', y = max(a, b);
    case 'greater', y = double(a > b);
    case 'where', y = c; y(a ~= 0) = b(a ~= 0);
    case 'square', y = a .* a;
    case 'relu', y = max(a, 0);
    case 'sigmoid', y = 1 ./ (1 + exp(-a));
    case 'softplus', y = max(a, 0) + log1p(exp(-abs(a)));
    case {'abs', 'atan', 'cos', 'erf', 'exp', 'expm1', 'log', 'sin', 'sqrt', 'tanh'}, y = feval(name, a);
    otherwise, error('unknown operation %s', name);
end
end

% A simple alternating design for each exported file, saved in designs/ under the same name.
% It chooses only the beams w and the coefficients theta. starnet adds the best decoding order and power shares.
mkdir('designs');
files = dir('runs/sweep/channels/*.mat');
for i = 1:numel(files)
    c = load(fullfile('runs/sweep/channels', files(i).name));
    [B, M, N] = size(c.F);
    cluster = double(c.cluster(:)) + 1;  % the file counts from 0
    side = double(c.side(:)) + 1;        % 1 for reflection, 2 for transmission
    C = max(cluster);
    beam_watts = 10 ^ ((c.p_max_dbm - 30) / 10) / C;
    noise_watts = 10 ^ ((c.noise_dbm - 30) / 10);
    w = zeros(B, C, N);
    theta = zeros(B, 2, M);
    for b = 1:B
        F = reshape(c.F(b, :, :), M, N);
        g = reshape(c.g(b, :, :), [], M);
        T = sqrt(0.5) * ones(2, M);      % each element splits its energy evenly
        W = zeros(N, C);
        for iteration = 1:20
            H = (conj(g) .* T(side, :)) * F;  % row k is user k's effective channel
            for j = 1:C
                % The beam with the highest ratio of signal to leakage plus noise.
                own = H(cluster == j, :);
                others = H(cluster ~= j, :);
                [V, D] = eig((others' * others + noise_watts / beam_watts * eye(N)) \ (own' * own));
                [~, best] = max(real(diag(D)));
                W(:, j) = sqrt(beam_watts) * V(:, best) / norm(V(:, best));
            end
            for s = 1:2
                % Phases along the gradient of the sum of log signal powers, which favours the weak users.
                A = conj(g(side == s, :)) .* (F * W(:, cluster(side == s))).';
                signal = A * T(s, :).';
                T(s, :) = sqrt(0.5) * exp(1i * angle(A' * (signal ./ abs(signal) .^ 2))).';
            end
        end
        w(b, :, :) = W.';
        theta(b, :, :) = T;
    end
    save(fullfile('designs', files(i).name), 'w', 'theta', '-v7');
end

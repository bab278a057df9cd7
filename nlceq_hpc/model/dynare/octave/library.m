% What a Dynare file's MATLAB code finds around it. Each function is saved to a file of its own.
% Those named nlceq_ report to Python, in lines of a letter and numbers: see run.py.

function nlceq_begin(sending, hearing, last)
  global nlceq_ M_ options_
  nlceq_.out = fopen(sending, 'w');
  nlceq_.in = fopen(hearing, 'r');
  nlceq_.params = NaN(size(M_.params));
  nlceq_.sigma = M_.Sigma_e;
  for name = {'statistics', 'optim', 'io'}
    try, pkg('load', name{1}); end
  end
  % Steady-state files often borrow Dynare's solvers.
  if exist('dynare', 'file')
    root = fileparts(canonicalize_file_name(which('dynare')));
    for part = {'', 'optimization', 'distributions', 'utilities/general', 'lmmcp', 'missing/contains'}
      addpath([root '/' part{1}], '-end');
    end
    if nlceq_.dated
      addpath([root '/modules/dseries/src'], '-end');
      try, initialize_dseries_class(); end
    end
    own = options_;
    try, options_ = default_option_values(M_); end
    for name = fieldnames(own)', options_.(name{1}) = own.(name{1}); end
  end
  addpath(last, '-end');
end

function nlceq_send(tag, values)
  global nlceq_
  values = full(double(values(:)));
  values(abs(imag(values)) > 1e-10 * abs(values)) = NaN;
  fprintf(nlceq_.out, '%s%s\n', tag, strrep(sprintf(' %.17g', real(values)), 'NA', 'NaN'));
  fflush(nlceq_.out);
end

function value = nlceq_value(number, value)
  nlceq_send('V', [number; double(value(:))]);
end

function nlceq_sync()
  global nlceq_ M_
  M_.params = M_.params(:);
  M_.params(nlceq_.fixed) = nlceq_.fixed_values;
  if ~isequaln(M_.params, nlceq_.params), nlceq_send('P', M_.params); end
  if ~isequaln(M_.Sigma_e, nlceq_.sigma), nlceq_send('C', M_.Sigma_e); end
  nlceq_.params = M_.params;
  nlceq_.sigma = M_.Sigma_e;
end

function nlceq_done(number)
  global nlceq_ M_
  nlceq_.sigma = M_.Sigma_e;
  nlceq_send('S', number);
end

function levels = nlceq_solve()
  global nlceq_ M_ oo_
  nlceq_sync();
  nlceq_send('Q', [oo_.steady_state; oo_.exo_steady_state; oo_.exo_det_steady_state]);
  levels = fread(nlceq_.in, M_.endo_nbr, 'double');
end

function nlceq_evaluate()
  global nlceq_ M_ oo_ options_
  name = nlceq_.steady;
  given = {oo_.steady_state, [oo_.exo_steady_state; oo_.exo_det_steady_state], M_, options_};
  if nargin(name) >= 0, given = given(1:min(4, nargin(name))); end
  % Before Dynare 4.6 such a file returned no parameters, and set the global M_.
  found = {[], 0};
  if any(nargout(name) == [1 2])
    [found{1:nargout(name)}] = feval(name, given{:});
  else
    [found{1}, params, found{2}] = feval(name, given{:});
    M_.params = params(:);
  end
  if any(found{2}(:))
    error('%s.m reports that it found no steady state', name);
  elseif numel(found{1}) < M_.endo_nbr
    error('%s.m gives %d values for %d variables', name, numel(found{1}), M_.endo_nbr);
  end
  oo_.steady_state = reshape(found{1}(1:M_.endo_nbr), [], 1);
  nlceq_sync();
end

function nlceq_steady(is_read)
  global nlceq_ M_ oo_
  nlceq_sync();
  if ~isempty(nlceq_.steady)
    nlceq_evaluate();
    % Under a planner, the file calibrates for given instruments, which the planner chooses in turn.
    for attempt = 1:nlceq_.rounds
      before = M_.params;
      levels = nlceq_solve();
      if any(isnan(levels)), break; end
      oo_.steady_state = levels;
      nlceq_evaluate();
      if ~any(abs(M_.params - before) > 1e-12 * abs(before)), break; end
      if attempt == nlceq_.rounds, error('the planner''s steady state does not settle'); end
    end
    nlceq_send('Y', [1; oo_.steady_state]);
  elseif is_read
    oo_.steady_state = nlceq_solve();
    if ~any(isnan(oo_.steady_state)), nlceq_send('Y', [0; oo_.steady_state]); end
  end
  oo_.dr.ys = oo_.steady_state;
end

function nlceq_finish()
  global nlceq_ M_ oo_
  for start = nlceq_.starts'
    if isnan(M_.params(start(1))), M_.params(start(1)) = start(2); end
  end
  nlceq_steady(false);
  [row, shock] = find(~isnan(oo_.exo_simul));
  values = oo_.exo_simul(~isnan(oo_.exo_simul));
  nlceq_send('X', [row(:) - M_.maximum_lag, shock(:), values(:)]');
  nlceq_send('Z', []);
  exit(0);
end

function nlceq_fail(problem)
  global nlceq_
  for name = evalin('base', 'who')'
    value = evalin('base', name{1});
    if isnumeric(value) && isscalar(value), nlceq_send(['W' name{1}], value); end
  end
  for frame = problem.stack(:)'
    fprintf(nlceq_.out, 'L%d %s\n', frame.line, frame.file);
  end
  fprintf(nlceq_.out, 'F%s\n', regexprep(__u8_validate__(problem.message), '\s+', ' '));
  fflush(nlceq_.out);
  exit(1);
end

function place = nlceq_place(name, names)
  place = find(strcmp(strtrim(name), cellstr(names)));
  if numel(place) ~= 1, error('the model declares no such name as "%s"', char(name)); end
end

function set_param_value(name, value)
  global nlceq_ M_
  place = nlceq_place(name, M_.param_names);
  if ~isscalar(value), error('"%s" is given %d values, not one', char(name), numel(value)); end
  M_.params(place) = value;
  M_.params(nlceq_.fixed) = nlceq_.fixed_values;
  if isvarname(strtrim(char(name))), assignin('base', strtrim(char(name)), M_.params(place)); end
end

function value = get_param_by_name(name)
  global M_
  value = M_.params(nlceq_place(name, M_.param_names));
end

function set_shock_stderr_value(name, value)
  global M_
  place = nlceq_place(name, M_.exo_names);
  M_.Sigma_e(place, place) = value^2;
end

function value = get_shock_stderr_by_name(name)
  global M_
  place = nlceq_place(name, M_.exo_names);
  value = sqrt(M_.Sigma_e(place, place));
end

function values = get_mean(varargin)
  global M_ oo_
  values = oo_.steady_state(varlist_indices(varargin, M_.endo_names));
end

function places = varlist_indices(wanted, names)
  places = cellfun(@(name) nlceq_place(name, names), cellstr(wanted))(:);
end

function steady(varargin)
  global nlceq_
  nlceq_steady(true);
  if ~nlceq_.computes, nlceq_finish(); end
end

function varargout = nlceq_solver(name, f, start, options = struct(), varargin)
  % MATLAB hands the arguments after the options on to the function, and Octave refuses them.
  global nlceq_
  if ischar(f), f = str2func(f); end
  if ~isempty(varargin), f = @(x) f(x, varargin{:}); end
  if isempty(options), options = struct(); end
  [varargout{1:max(nargout, 1)}] = nlceq_.solvers.(name)(f, start, options);
end

% ---- The rest stand in for MATLAB's toolboxes and Dynare, where Octave has no function of the name.

function [x, code] = csolve(f, x, ~, criterion, steps, varargin)
  options = optimset('TolFun', 1e-13, 'TolX', 1e-13, 'MaxIter', steps);
  [x, gaps] = fsolve(f, x, options, varargin{:});
  code = 4 * ~(sum(abs(gaps)) < max(criterion, 1e-10));
end

function options = optimoptions(~, varargin)
  new = {'FunctionTolerance', 'StepTolerance', 'MaxIterations', 'MaxFunctionEvaluations'};
  old = {'TolFun', 'TolX', 'MaxIter', 'MaxFunEvals'};
  for k = 1:numel(new), varargin(strcmpi(varargin, new{k})) = old(k); end
  options = optimset(optimset(), varargin{:});
end

function p = normcdf(x, mu = 0, sigma = 1)
  p = erfc((mu - x) ./ (sigma * sqrt(2))) / 2;
end

function y = normpdf(x, mu = 0, sigma = 1)
  y = exp(-((x - mu) ./ sigma).^2 / 2) ./ (sigma * sqrt(2 * pi));
end

function x = norminv(p, mu = 0, sigma = 1)
  x = mu - sigma .* sqrt(2) .* erfcinv(2 * p);
end

function p = logncdf(x, varargin)
  p = normcdf(log(x), varargin{:});
end

function y = lognpdf(x, varargin)
  y = normpdf(log(x), varargin{:}) ./ x;
end

function x = logninv(p, varargin)
  x = exp(norminv(p, varargin{:}));
end

function answer = isoctave()
  answer = true;
end

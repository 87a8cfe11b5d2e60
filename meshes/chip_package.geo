// A die between a substrate and a copper lid, in metres. Each part is meshed on its own.
SetFactory("OpenCASCADE");
DefineConstant[ size = 1.6e-3 ];
Box(1) = {-12e-3, -12e-3, 0, 24e-3, 24e-3, 1.2e-3};
Box(2) = {-5e-3, -4e-3, 1.2e-3, 10e-3, 8e-3, 0.8e-3};
Box(3) = {-9e-3, 0, 2e-3, 18e-3, 9e-3, 2e-3};  // it covers half of the die, so that one can look in
Physical Volume("substrate", 1) = {1};
Physical Volume("die", 2) = {2};
Physical Volume("lid", 3) = {3};
Physical Surface("board", 4) = Surface In BoundingBox{-1, -1, -1e-5, 1, 1, 1e-5};
Physical Surface("cooler", 5) = Surface In BoundingBox{-1, -1, 3.99e-3, 1, 1, 1};

Field[1] = Constant;
Field[1].VIn = 0.4 * size;
Field[1].VOut = size;
Field[1].VolumesList = {2};
Background Field = 1;
